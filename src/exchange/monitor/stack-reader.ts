// In the monitor thread: reads the stack of a blocked thread. Node's inspector interrupts that thread to evaluate an
// expression, which then runs on top of the blocking code. The session stays inside the process, and opens no port.
//
// The inspector's debugger must not be used for this. It is slow to start, and evaluating in a paused constructor
// makes that throw "Super constructor may only be called once".

import type { Runtime, Session } from "node:inspector";
import type { Stall } from "./messages.js";

const MAX_FRAMES = 15;
/** Below an action, the frames are the same for every call and tell nothing. */
const DISPATCH = "/src/runtime/dispatch/execution.";

/** Gives a `StackReading`. Its own frames have no file. For whose code is running, see telemetry/figures/blocker.ts. */
const LOOK = `(() => {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.stackTraceLimit = ${MAX_FRAMES + 2};
    Error.prepareStackTrace = (_, frames) => frames;
    const frames = new Error().stack
      .filter((frame) => !frame.isAsync() && frame.getFileName())
      .map((frame) => [frame.getFunctionName(), frame.getFileName(), frame.getLineNumber(), frame.getColumnNumber()]);
    return { frames, blocker: globalThis[Symbol.for("lyceum.blocker.1")]?.note() };
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
})()`;
const QUESTION = { expression: LOOK, returnByValue: true, silent: true };

type Blocker = Pick<Stall, "agent" | "method" | "traceId">;
type Answered = (answer?: Partial<Runtime.EvaluateReturnType>) => void;

interface StackReading {
  frames: [name: string | null, file: string, line: number, column: number][];
  blocker?: Blocker;
}

/**
 * Calls back with the stack, unless it can't be read, and gives the way to stop trying. A thread that waits in native
 * code, such as `execSync`, gives its stack only when that returns.
 */
export function readStack(threadId: number, found: (stack: string, blocker?: Blocker) => void): () => void {
  let session: Session;
  try {
    const inspector = process.getBuiltinModule("node:inspector");
    // Someone may be debugging this process, and a stop at their breakpoint is not the code's fault.
    if (inspector.url()) return () => {};
    session = new inspector.Session();
    session.connectToMainThread();
  } catch {
    // Some builds and runtimes have no inspector.
    return () => {};
  }
  let isStopped = false;
  const stop = () => {
    // Disconnecting answers the open question, which comes here again.
    if (isStopped) return;
    isStopped = true;
    session.disconnect();
  };
  const answered: Answered = (answer) => {
    stop();
    const reading: StackReading | undefined = answer?.exceptionDetails ? undefined : answer?.result?.value;
    if (reading?.frames.length) found(describe(reading), reading.blocker);
  };
  if (threadId === 0) session.post("Runtime.evaluate", QUESTION, (_error, answer) => answered(answer));
  else askWorker(session, threadId, answered);
  return stop;
}

/** A worker thread's inspector is reached through the main thread's. */
function askWorker(session: Session, threadId: number, answered: Answered): void {
  session.on("NodeWorker.attachedToWorker", ({ params: { sessionId, workerInfo } }) => {
    // The title begins with the thread's id. `workerId` is another number in some releases of Node.
    if (Number(/\d+/.exec(workerInfo.title)?.[0]) !== threadId) return;
    const message = JSON.stringify({ id: 1, method: "Runtime.evaluate", params: QUESTION });
    session.post("NodeWorker.sendMessageToWorker", { sessionId, message });
  });
  session.on("NodeWorker.receivedMessageFromWorker", ({ params }) => answered(JSON.parse(params.message).result));
  session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
}

function describe({ frames }: StackReading): string {
  const lines = frames.slice(0, MAX_FRAMES).map(([name, ...place]) => {
    return name ? `    at ${name} (${place.join(":")})` : `    at ${place.join(":")}`;
  });
  const dispatch = lines.findIndex((line) => line.includes(DISPATCH));
  return (dispatch > 0 ? lines.slice(0, dispatch) : lines).join("\n");
}
