// What main.ts needs of each command.

/** What each file in commands/ exports. */
export interface Command {
  /** The text of `--help`. */
  usage: string;
  /** Runs with the arguments after the command's name, and gives the exit code. */
  run(args: string[]): Promise<number>;
}

/** A mistake in how a command was called. It exits with 2 and points to `--help`. */
export class UsageError extends Error {
  override name = "UsageError";
}
