// Reads the names of a function's parameters from its source text, so that a model can be told what each argument is.

/** A comment, a string, a name, an arrow, or any other one character. */
const TOKEN = /\/\/.*|\/\*[\s\S]*?\*\/|(["'`])(?:\\[\s\S]|(?!\1)[^\\])*\1|[\p{ID_Continue}$]+|=>|\S/uy;
const REGULAR_EXPRESSION = /\/(?![/*])(?:\\.|\[(?:\\.|[^\]\\])*\]|[^/\\[\n])+\//y;
/** After one of these a slash begins a regular expression, and is no division. */
const BEFORE_VALUE = /^(?:=>|[=(,:[!&|?])$/;
const NAME = /^[\p{ID_Start}$_]/u;

/** One entry for each parameter. A destructured or a rest parameter has no name, and a bound function shows none. */
export function parameterNames(run: (...args: never) => unknown): (string | undefined)[] {
  const names: (string | undefined)[] = [];
  let [depth, previous, isInList] = [0, "", false];
  for (const token of tokensOf(Function.prototype.toString.call(run))) {
    if (depth === 0 && token === "=>") return [previous];
    const isOwn = isInList && depth === 1;
    if (isOwn && token === ")") break;
    if (isOwn && (previous === "(" || previous === ",")) names.push(NAME.test(token) ? token : undefined);
    if (depth === 0 && token === "(") isInList = true;
    if (/^[([{]$/.test(token)) depth++;
    if (/^[)\]}]$/.test(token)) depth--;
    previous = token;
  }
  return names;
}

function* tokensOf(source: string): Generator<string> {
  const matchAt = (pattern: RegExp, at: number) => Object.assign(pattern, { lastIndex: at }).exec(source)?.[0];
  for (let at = 0, previous = ""; at < source.length; ) {
    const token = (BEFORE_VALUE.test(previous) && matchAt(REGULAR_EXPRESSION, at)) || matchAt(TOKEN, at);
    at += token?.length ?? 1;
    if (token === undefined || /^\/[/*]/.test(token)) continue;
    previous = token;
    yield token;
  }
}
