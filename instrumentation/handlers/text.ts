// The handlers that write log records as lines for people to read: to the console, or to a text file.
import { isatty } from "node:tty";
import type { ReadableLogRecord } from "@opentelemetry/sdk-logs";
import { fieldsText, stackText, terminalSafe, writeStderr } from "../../src/telemetry/logs/log-text.js";
import type { DestinationHandler } from "./handler.js";
import { LineFile } from "./line-file.js";
import { isoTime, levelOf, messageOf } from "./record.js";

type Colourer = (colour: number, text: string) => string;

const COLOURS = { trace: 90, debug: 90, info: 36, warn: 33, error: 31, fatal: 35 };
const DIM = 2;
const BOLD = 1;

const plain: Colourer = (_colour, text) => text;
const coloured: Colourer = (colour, text) => text && `\x1b[${colour}m${text}\x1b[0m`;

/** Prints log records to stderr, which leaves stdout to the program. */
export function consoleHandler(): DestinationHandler {
  const { FORCE_COLOR, NO_COLOR, TERM } = process.env;
  const colour = FORCE_COLOR ? !/^(0|false)$/.test(FORCE_COLOR) : !NO_COLOR && TERM !== "dumb" && isatty(2);
  return { log: (record) => writeStderr(line(record, localTime(record), colour ? coloured : plain)) };
}

/** Appends log records to a text file, which several processes may share. */
export function fileHandler(path: string): DestinationHandler {
  const file = new LineFile(path);
  return {
    ...file.lifecycle(),
    log: (record) => file.addLog(line(record, `${isoTime(record.hrTime)} ${process.pid}`, plain)),
  };
}

function localTime({ hrTime: [seconds, nanoseconds] }: ReadableLogRecord): string {
  const millis = String(Math.floor(nanoseconds / 1e6)).padStart(3, "0");
  return `${new Date(seconds * 1000).toTimeString().slice(0, 8)}.${millis}`;
}

function line(record: ReadableLogRecord, start: string, paint: Colourer): string {
  const { attributes, eventName, spanContext, instrumentationScope } = record;
  const level = levelOf(record);
  const writer = terminalSafe(String(attributes["lyceum.agent.id"] ?? instrumentationScope.name));
  const head = `${paint(DIM, start)} ${paint(COLOURS[level], level.toUpperCase().padEnd(5))} ${paint(BOLD, `[${writer}]`)}`;
  const trace = spanContext ? ` trace=${spanContext.traceId}` : "";
  const message = messageOf(record);
  const event = eventName && eventName !== message ? fieldsText({ event: eventName }) : "";
  return `${head} ${terminalSafe(message)}${event}${fieldsText(attributes)}${paint(DIM, trace + stackText(attributes))}`;
}
