// Judges the class instances in an agent's state. Only an object's own public fields are stored, so an instance comes
// back without its methods, and without any data that it keeps elsewhere.

type AnyClass = abstract new (...args: never) => unknown;

/** Text, templates and comments, in which a "#" means nothing. */
const NOT_CODE = /"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|`(?:\\.|[^`\\$]|\$(?!\{))*`|\/\/.*|\/\*[\s\S]*?\*\//g;
const PRIVATE_NAME = /\.(#[\p{ID_Continue}$]+)/gu;
/** What TypeScript, esbuild, Babel and SWC write for a private field when they compile for an older target. */
const COMPILED_FIELD =
  /__classPrivateField[GS]et\b|__private[GS]et\b|_classPrivateField[GS]et|_class_private_field_[gs]et/;

/** The class of an object, unless the object is plain, or of a built-in kind, or an error or bytes. */
export function classOf(value: object): AnyClass | undefined {
  const Class = Object.getPrototypeOf(value)?.constructor;
  if (typeof Class !== "function" || ArrayBuffer.isView(value) || value instanceof Error) return undefined;
  return isBuiltIn(Class) ? undefined : Class;
}

/** Whether the class's methods work only on objects that its own constructor has made. */
export function hasPrivateMembers(Class: AnyClass): boolean {
  return codeOf(Class).some((code) => COMPILED_FIELD.test(code) || code.search(PRIVATE_NAME) >= 0);
}

/** Whether storing the instance's public fields would certainly lose data. */
export function losesData(instance: object, Class: AnyClass): boolean {
  if (codeOf(Class).some(hasPrivateField)) return true;
  // With no public field, whatever a getter or `toJSON` gives must be kept elsewhere, such as in a WeakMap.
  if (Object.keys(instance).length > 0 || instance instanceof Map || instance instanceof Set) return false;
  const members = Object.values(Object.getOwnPropertyDescriptors(Class.prototype));
  return "toJSON" in instance || members.some(({ get }) => get !== undefined);
}

function hasPrivateField(code: string): boolean {
  if (COMPILED_FIELD.test(code)) return true;
  return [...code.matchAll(PRIVATE_NAME)].some(([, name]) => {
    // A method is declared as `#name(`, and a static field is not the instance's.
    const escaped = (name as string).replaceAll("$", "\\$");
    return !new RegExp(`(?<!\\.)${escaped}\\s*\\(|static\\s*${escaped}(?![\\w$])`).test(code);
  });
}

const codeByClass = new WeakMap<AnyClass, string[]>();

/** The source of the class and of its base classes. JavaScript has no other way to ask for private members. */
function codeOf(Class: AnyClass): string[] {
  let code = codeByClass.get(Class);
  if (!code) {
    const Base = Object.getPrototypeOf(Class);
    const own = Function.prototype.toString.call(Class).replace(NOT_CODE, " ");
    code = typeof Base === "function" && !isBuiltIn(Base) ? [own, ...codeOf(Base)] : [own];
    codeByClass.set(Class, code);
  }
  return code;
}

const builtIns = new WeakMap<AnyClass, boolean>();

function isBuiltIn(Class: AnyClass): boolean {
  if (!builtIns.has(Class))
    builtIns.set(Class, /\{\s*\[native code\]\s*\}$/.test(Function.prototype.toString.call(Class)));
  return builtIns.get(Class) as boolean;
}
