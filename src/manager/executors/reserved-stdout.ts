// Keeps stdout for a protocol, such as MCP's. All that the program prints goes to stderr instead, and so does all that
// its agents print in their threads and child processes.
import { processWide } from "../../packaging/process-wide.js";

type Write = (chunk: Uint8Array, done: (error?: Error | null) => void) => void;

const stdout = processWide("reserved-stdout.1", () => ({
  /** Writes to the real stdout. It is set once that is reserved. */
  write: undefined as Write | undefined,
  listeners: new Set<() => void>(),
}));

/**
 * From now on, sends to stderr what this process and the agents that it launches print to stdout. An MCP server does
 * this when it starts on stdio. Call it earlier if something prints before then.
 */
export function reserveStdout(): void {
  if (stdout.write) return;
  const write = process.stdout.write.bind(process.stdout);
  const setDescriptor = (value: number) => Object.defineProperty(process.stdout, "fd", { value, configurable: true });
  // Loggers such as pino look up the descriptor and write to it themselves. So does the stream, if it is a file.
  setDescriptor(2);
  stdout.write = (chunk, done) => {
    setDescriptor(1);
    write(chunk, done);
    setDescriptor(2);
  };
  process.stdout.write = (...args: unknown[]) => {
    Reflect.apply(process.stderr.write, process.stderr, args);
    // A stream that is piped here would otherwise wait for a "drain", which only stderr emits.
    return true;
  };
  for (const listener of stdout.listeners) listener();
}

/** Writes to the real stdout, which must be reserved. */
export function writeReserved(...args: Parameters<Write>): void {
  stdout.write?.(...args);
}

export function isStdoutReserved(): boolean {
  return stdout.write !== undefined;
}

/** Calls back when stdout is reserved, or at once if it is. Gives the way to stop listening. */
export function whenStdoutReserved(listener: () => void): () => void {
  if (isStdoutReserved()) listener();
  else stdout.listeners.add(listener);
  return () => stdout.listeners.delete(listener);
}
