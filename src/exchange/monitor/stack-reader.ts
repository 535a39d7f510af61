// In the monitor thread: reads the stack of a blocked thread, by pausing it for a moment as a debugger would. The
// session with Node's inspector stays inside the process, and opens no port.

import type { Debugger, Session } from "node:inspector";
import type { Stall } from "./messages.js";

const MAX_FRAMES = 15;
/** Below an action, the frames are the same for every call and tell nothing. */
const DISPATCH = "/src/runtime/dispatch/execution.";

/** Evaluated in the paused thread, this says whose code is running: see telemetry/figures/blocker.ts. */
const NOTE_BLOCKER = 'globalThis[Symbol.for("lyceum.blocker.1")]?.note()';

type Blocker = Pick<Stall, "agent" | "method" | "traceId">;
/** Sends one command to the thread's debugger, and perhaps takes its answer. */
type Post = (method: string, params?: object, answered?: (result?: object) => void) => void;
/** Takes one event from it. */
type Receive = (event: { method: string; params: object }) => void;

/**
 * Calls back with the stack, unless it can't be read, and gives the way to stop trying. A thread that waits in native
 * code, such as `execSync`, gives its stack only when that returns. `began` is told when the thread turns to the reading.
 */
export function readStack(
  threadId: number,
  began: () => void,
  found: (stack: string, blocker?: Blocker) => void,
): () => void {
  let session: Session;
  try {
    const inspector = process.getBuiltinModule("node:inspector");
    // Someone may be debugging this process, and ending our pause would also end theirs.
    if (inspector.url()) return () => {};
    session = new inspector.Session();
    session.connectToMainThread();
  } catch {
    // Some builds and runtimes have no inspector.
    return () => {};
  }
  const urls = new Map<string, string>();
  let debugging: Post | undefined;
  let isStopped = false;
  const stop = () => {
    // Disconnecting answers the open question, which comes here again.
    if (isStopped) return;
    isStopped = true;
    // This lets the thread go on. Disconnecting alone would leave a worker thread paused.
    debugging?.("Debugger.disable");
    debugging = undefined;
    session.disconnect();
  };
  const receive: Receive = ({ method, params }) => {
    if (method === "Debugger.scriptParsed") {
      const { scriptId, url } = params as Debugger.ScriptParsedEventDataType;
      if (urls.size === 0) began();
      urls.set(scriptId, url);
    } else if (method === "Debugger.paused") {
      const { callFrames } = params as Debugger.PausedEventDataType;
      const question = { callFrameId: callFrames[0]?.callFrameId, expression: NOTE_BLOCKER, returnByValue: true };
      debugging?.("Debugger.evaluateOnCallFrame", { ...question, silent: true }, (answer) => {
        stop();
        const { result, exceptionDetails } = (answer ?? {}) as Partial<Debugger.EvaluateOnCallFrameReturnType>;
        found(describe(callFrames, urls), exceptionDetails ? undefined : result?.value);
      });
    }
  };
  const pause = (post: Post) => {
    debugging = post;
    post("Debugger.enable");
    post("Debugger.pause");
  };
  if (threadId === 0) {
    session.on("inspectorNotification", receive);
    pause((method, params, answered) => session.post(method, params, (_error, result) => answered?.(result)));
  } else reachWorker(session, threadId, receive, pause);
  return stop;
}

/** A worker thread's debugger is reached through the main thread's. */
function reachWorker(session: Session, threadId: number, receive: Receive, attached: (post: Post) => void): void {
  let id = 0;
  const awaited = new Map<number, Parameters<Post>[2]>();
  session.on("NodeWorker.attachedToWorker", ({ params: { sessionId, workerInfo } }) => {
    // The title begins with the thread's id. `workerId` is another number in some releases of Node.
    if (Number(/\d+/.exec(workerInfo.title)?.[0]) !== threadId) return;
    attached((method, params, answered) => {
      awaited.set(++id, answered);
      session.post("NodeWorker.sendMessageToWorker", { sessionId, message: JSON.stringify({ id, method, params }) });
    });
  });
  session.on("NodeWorker.receivedMessageFromWorker", ({ params }) => {
    const message = JSON.parse(params.message);
    if ("id" in message) awaited.get(message.id)?.(message.result);
    else receive(message);
  });
  session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
}

function describe(frames: Debugger.CallFrame[], urls: Map<string, string>): string {
  const lines = frames.slice(0, MAX_FRAMES).map(({ functionName, location }) => {
    const place = `${urls.get(location.scriptId) || "<anonymous>"}:${location.lineNumber + 1}:${(location.columnNumber ?? 0) + 1}`;
    return functionName ? `    at ${functionName} (${place})` : `    at ${place}`;
  });
  const dispatch = lines.findIndex((line) => line.includes(DISPATCH));
  return (dispatch > 0 ? lines.slice(0, dispatch) : lines).join("\n");
}
