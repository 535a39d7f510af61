// Decides which Node flags a worker thread or a child process inherits.

/** Flags that say what the parent runs, or that only one process can have. */
const PARENT_ONLY =
  /^(-e|-p|-pe|-i|--eval|--print|--interactive|--input-type|--inspect|--debug-port|--test|--watch|--run)/;
/** A thread refuses most flags. These are the ones that decide how it loads modules. */
const MODULE_LOADING =
  /^(-r|-C|--require|--import|--loader|--conditions|--(no-)?experimental-(loader|strip|transform)|--enable-source-maps|--no-warnings)/;

/** The Node flags of this process that a child needs too, such as a TypeScript loader or the host's SDK. */
export function inheritedFlags(child: "thread" | "process", flags = process.execArgv): string[] {
  let keep = false;
  return flags.filter((flag) => {
    // What does not begin with a dash is the value of the flag before it.
    if (/^--?[A-Za-z]/.test(flag)) keep = child === "thread" ? MODULE_LOADING.test(flag) : !PARENT_ONLY.test(flag);
    return keep;
  });
}
