// `lyceum call`: calls an action, and prints its result, its stream or the updates of its task.
import { constants } from "node:os";
import { parseArgs } from "node:util";
import { harmless } from "../../collector/report/text.js";
import { after } from "../../src/async/timers.js";
import type { Caller } from "../../src/handle/caller.js";
import { StreamReader } from "../../src/handle/stream-reader.js";
import { TaskClient } from "../../src/tasks/task-client.js";
import { LyceumError } from "../../src/wire/errors.js";
import { UsageError } from "../command.js";
import { CONNECTION_USAGE } from "../connection.js";
import { failureText } from "../live/failure.js";
import { connected, timeoutIn, WAITING_FLAGS } from "../live/flags.js";
import { print, printJson, shown } from "../live/output.js";
import { TaskFollower } from "../live/task-follower.js";
import { valueIn } from "../live/values.js";
import { onSignals } from "../signals.js";
import { startOwnTelemetry } from "../telemetry.js";

export const usage = `Usage: lyceum call ID ACTION [ARGUMENT…] [options]
       lyceum call --task ID [options]

Calls an action and prints its result. Each argument is JSON, or else plain text;
'{"$handle": "ID"}' is a handle. A stream is printed as it comes. A task is followed to
its end, and each line of stdin answers one of its questions. Ctrl-C cancels.

  --timeout TIME  Cancel after this long, such as 500ms, 2s or 5m (no limit)
  --no-queue      Fail if the agent is offline, instead of waiting in its mailbox
  --one-way       Return once the agent or its mailbox holds the message
  --durable       Repeat the call after a crash, until it is answered
  --id NAME       Name the call, so that a repeat does not run again
  --detach        Print a task's id and leave it running
  --task ID       Follow a task that has been started
  --json          Print each result, item or task update as one line of JSON

${CONNECTION_USAGE}

Exits with 1 if the call failed, 3 if a task waits for an answer that stdin does not
have, and 130 after Ctrl-C.`;

const options = {
  ...WAITING_FLAGS,
  "no-queue": { type: "boolean" },
  "one-way": { type: "boolean" },
  durable: { type: "boolean" },
  id: { type: "string" },
  detach: { type: "boolean" },
  task: { type: "string" },
} as const;

/**
 * Parses the arguments. A negative number gets a leading space, so that it is not read as a flag; JSON ignores the
 * space.
 */
const parse = (args: string[]) =>
  parseArgs({
    args: args.map((arg) => arg.replace(/^(?=-\d+(\.\d+)?(e[+-]?\d+)?$)/i, " ")),
    options,
    allowPositionals: true,
  });
type Flags = ReturnType<typeof parse>["values"];

export async function run(args: string[]): Promise<number> {
  const { values: flags, positionals } = parse(args);
  const [id, action, ...typed] = positionals;
  if (flags.task === undefined && action === undefined) {
    throw new UsageError('Give an agent and an action, as in "lyceum call counter add 2".');
  }
  const sending = id ?? flags["no-queue"] ?? flags["one-way"] ?? flags.durable ?? flags.id ?? flags.detach;
  if (flags.task !== undefined && sending !== undefined) {
    throw new UsageError("--task follows a task that has been started, so it goes with no call and no flag of a call.");
  }
  const values = typed.map(valueIn);
  const timeout = flags.timeout === undefined ? undefined : timeoutIn(flags.timeout);

  const telemetry = await startOwnTelemetry("lyceum-call");
  const interruption = new Interruption();
  try {
    return await connected(flags, async (caller) => {
      const signal = interruption.listen();
      const deadline = timeout === undefined ? undefined : Date.now() + timeout;
      let result: unknown;
      if (flags.task !== undefined) result = caller.task(flags.task);
      else {
        const ifOffline = flags["no-queue"] ? "fail" : "queue";
        const { durable } = flags;
        const handle = caller.handle(id as string).$with({ timeout, signal, ifOffline, durable, id: flags.id });
        if (flags["one-way"]) return handle.$send(action as string, ...values).then(() => 0);
        const quiet = after(1000, () => void explainWait(caller, id as string));
        result = await handle.$call(action as string, ...values).finally(quiet);
      }
      if (result instanceof TaskClient && !flags.detach) {
        if (deadline !== undefined) interruption.expireAt(deadline);
        return new TaskFollower(caller, result, flags.json === true).follow(signal);
      }
      await printResult(result, flags);
      return 0;
    });
  } catch (error) {
    if (error instanceof UsageError) throw error;
    console.error("lyceum call: %s", failureText(error));
    return interruption.exitCode ?? 1;
  } finally {
    interruption.end();
    await telemetry?.shutdown();
  }
}

/** Ctrl-C, SIGTERM or a task's deadline, as one signal. A second Ctrl-C ends the process as usual. */
class Interruption {
  /** Set once a signal has arrived: 128 plus its number, as in a shell. */
  exitCode: number | undefined;
  readonly #controller = new AbortController();
  #disarm: (() => void) | undefined;
  #stopListening: (() => void) | undefined;

  readonly #signalled = (name: NodeJS.Signals) => {
    this.end();
    this.exitCode = 128 + constants.signals[name];
    this.#controller.abort(new LyceumError("CANCELLED", "The task was canceled."));
  };

  listen(): AbortSignal {
    this.#stopListening = onSignals(["SIGINT", "SIGTERM"], this.#signalled);
    return this.#controller.signal;
  }

  expireAt(deadline: number): void {
    const error = new LyceumError("TIMEOUT", "The task did not end within --timeout, so it was canceled.");
    this.#disarm = after(deadline - Date.now(), () => this.#controller.abort(error));
  }

  end(): void {
    this.#stopListening?.();
    this.#disarm?.();
  }
}

async function explainWait(caller: Caller, id: string): Promise<void> {
  // A user who may only call has no right to read the registry, and does without the hint.
  const status = await caller
    .handle(id)
    .$status()
    .catch(() => {});
  if (status === "offline") console.error(`${harmless(id)} is offline. The call waits in its mailbox; Ctrl-C cancels.`);
}

async function printResult(result: unknown, { json }: Flags): Promise<void> {
  const write = (value: unknown) => (json ? printJson(value) : print(shown(value)));
  if (result instanceof StreamReader) for await (const item of result) await write(item);
  else if (result instanceof TaskClient) await write(json ? result : result.id);
  else if (json || result !== undefined) await write(result);
}
