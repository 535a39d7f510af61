import { Writable } from "node:stream";
import { forward, levelNamed, type Origin, origin } from "./forward.js";

/** The part of a winston logger that the bridge uses. */
export interface WinstonLogger {
  level: string;
  levels: Record<string, number>;
  write(info: never): boolean;
  add(transport: never): unknown;
  remove(transport: never): unknown;
}

const ORIGIN = Symbol("lyceum.origin");
/** Where winston keeps the level safe from formats that colour it. */
const LEVEL = Symbol.for("level");

type Info = { level: string; message: unknown; [LEVEL]?: string; [ORIGIN]?: Origin };

/** Adds a transport that emits the logger's records, after its formats. The function returned removes it. */
export function bridgeWinston(logger: WinstonLogger): () => void {
  const log = (info: Info, done: () => void) => {
    const { level: shown, message, ...fields } = info;
    const level = info[LEVEL] ?? shown;
    if ((logger.levels[level] ?? 0) <= (logger.levels[logger.level] ?? Number.POSITIVE_INFINITY)) {
      const all = info instanceof Error ? { error: info } : fields;
      forward("winston", levelNamed(level), message, all, info[ORIGIN]);
    }
    done();
  };
  const stream = new Writable({ objectMode: true, write: (info, _encoding, done) => log(info, done) });
  const transport = Object.assign(stream, { log }) as never;

  // A logger is a stream, and behind a slow transport it runs later, in some other call's context.
  const { write } = logger;
  logger.write = (info: Info, ...rest: unknown[]) => {
    if (typeof info === "object" && info !== null) Reflect.set(info, ORIGIN, origin());
    return Reflect.apply(write, logger, [info, ...rest]);
  };
  logger.add(transport);
  return () => {
    logger.remove(transport);
    logger.write = write;
  };
}
