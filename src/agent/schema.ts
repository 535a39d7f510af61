// Checks an action's arguments against the schemas in its `input` option.
import { LyceumError } from "../wire/errors.js";

/** The part of Standard Schema that is used here. Zod, Valibot and ArkType schemas all have it. */
export interface Schema<Input = unknown, Output = Input> {
  readonly "~standard": {
    readonly validate: (value: unknown) => Verdict<Output> | Promise<Verdict<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

type Verdict<Output> = { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] };

interface Issue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

type Typed<S, Side extends "input" | "output"> = S extends Schema ? NonNullable<S["~standard"]["types"]>[Side] : never;

/** What callers pass. Arguments at the end that may be `undefined` may be left out. */
export type Inputs<S extends readonly unknown[]> = S extends readonly [...infer Before, infer Last]
  ? undefined extends Typed<Last, "input">
    ? [...Inputs<Before>, Typed<Last, "input">?]
    : { -readonly [K in keyof S]: Typed<S[K], "input"> }
  : [];

/** What the action gets. */
export type Outputs<S extends readonly unknown[]> = { -readonly [K in keyof S]: Typed<S[K], "output"> };

/** The arguments as their schemas give them back. It waits only if a schema does. */
export function checkArguments(
  method: string,
  schemas: readonly Schema[],
  args: unknown[],
): unknown[] | Promise<unknown[]> {
  if (args.length > schemas.length) {
    throw new LyceumError("INVALID_ARGUMENT", `${method} takes ${schemas.length} arguments, but got ${args.length}.`);
  }
  const values = (verdicts: Verdict<unknown>[]) =>
    verdicts.map((verdict, index) => {
      if (!verdict.issues) return verdict.value;
      const problems = verdict.issues.slice(0, 5).map((issue) => `args[${index}]${pathOf(issue)}: ${issue.message}`);
      throw new LyceumError("INVALID_ARGUMENT", `${method} refused its arguments. ${problems.join("; ")}`);
    });
  const verdicts = schemas.map((schema, index) => schema["~standard"].validate(args[index]));
  if (verdicts.some((verdict) => verdict instanceof Promise)) return Promise.all(verdicts).then(values);
  return values(verdicts as Verdict<unknown>[]);
}

function pathOf({ path = [] }: Issue): string {
  const keys = path.map((step) => (typeof step === "object" ? step.key : step));
  return keys.map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key)}`)).join("");
}

/** Whether an argument may be left out, which JSON Schema can't say. A schema that must wait to tell counts as no. */
export function isOptional(schema: Schema): boolean {
  const standard = schema["~standard"];
  if ((standard as { vendor?: string }).vendor === "zod") return isOptionalInZod(schema as ZodInternals);
  try {
    const verdict = standard.validate(undefined);
    if (!(verdict instanceof Promise)) return !verdict.issues;
    verdict.catch(() => {});
  } catch {}
  return false;
}

/** What Zod 3 and Zod 4 tell library authors of a schema. */
interface ZodInternals {
  _def?: { typeName?: string };
  _zod?: { optin?: string; def: { type: string; in?: ZodInternals; out?: ZodInternals } };
}

/** Zod is asked and not tried: if an async refinement throws, it leaves a rejection unhandled, which ends the process. */
function isOptionalInZod({ _def, _zod }: ZodInternals = {}): boolean {
  if (!_zod) return _def?.typeName === "ZodOptional" || _def?.typeName === "ZodDefault";
  const isPreprocessed = _zod.def.in?._zod?.def.type === "transform";
  return isPreprocessed ? isOptionalInZod(_zod.def.out) : _zod.optin !== undefined;
}

/** A schema as JSON Schema, or `{}` (anything) if its library can't say. */
export function jsonSchemaOf(schema: Schema): Record<string, unknown> {
  const { jsonSchema } = schema["~standard"] as { jsonSchema?: { input(options: object): Record<string, unknown> } };
  // Without this, one field that JSON Schema can't express, such as a date, would make Zod give up the whole object.
  const libraryOptions = { unrepresentable: "any" };
  try {
    return JSON.parse(JSON.stringify(jsonSchema?.input({ target: "draft-2020-12", libraryOptions }) ?? {}));
  } catch {
    return {};
  }
}
