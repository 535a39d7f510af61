// Turns the output of a winston logger into log records.
import { Writable } from "node:stream";
import {
  type BridgeFilter,
  EVERYTHING,
  forward,
  type LogCallContext,
  logCallContext,
  severityNamed,
  shareBridge,
} from "./forward.js";

/** The part of a winston logger that the bridge uses. */
export interface WinstonLogger {
  level: string;
  levels: Record<string, number>;
  write(info: never): boolean;
  add(transport: never): unknown;
  remove(transport: never): unknown;
}

const CALL_CONTEXT = Symbol("lyceum.logCallContext");
/** Where winston keeps the level safe from formats that colour it. */
const LEVEL = Symbol.for("level");

type Info = { level: string; message: unknown; [LEVEL]?: string; [CALL_CONTEXT]?: LogCallContext };

/** Adds a transport that emits the logger's records, after its formats. The function returned removes it. */
export function bridgeWinston(logger: WinstonLogger): () => void {
  return bridgeWinstonFor(logger, EVERYTHING);
}

/** Bridges what a filter takes. @internal */
export function bridgeWinstonFor(logger: WinstonLogger, filter: BridgeFilter): () => void {
  return shareBridge(logger, filter, (takes) => addTransport(logger, takes));
}

function addTransport(logger: WinstonLogger, takes: BridgeFilter): () => void {
  const log = (info: Info, done: () => void) => {
    const { level: shown, message, ...fields } = info;
    const level = info[LEVEL] ?? shown;
    const from = info[CALL_CONTEXT] ?? logCallContext();
    const isOn = (logger.levels[level] ?? 0) <= (logger.levels[logger.level] ?? Number.POSITIVE_INFINITY);
    if (isOn && takes(from.agentId)) {
      const all = info instanceof Error ? { error: info } : fields;
      forward("winston", severityNamed(level), message, all, from);
    }
    done();
  };
  const stream = new Writable({ objectMode: true, write: (info, _encoding, done) => log(info, done) });
  const transport = Object.assign(stream, { log }) as never;

  // A logger is a stream. If another transport is slow, ours runs later, in some other call's context. So the
  // context is noted on the record when it is written.
  const { write } = logger;
  logger.write = (info: Info, ...rest: unknown[]) => {
    if (typeof info === "object" && info !== null) Reflect.set(info, CALL_CONTEXT, logCallContext());
    return Reflect.apply(write, logger, [info, ...rest]);
  };
  logger.add(transport);
  return () => {
    logger.remove(transport);
    logger.write = write;
  };
}
