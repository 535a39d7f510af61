import type { Context } from "@opentelemetry/api";
import type { SdkLogRecord } from "@opentelemetry/sdk-logs";
import type { ReadableSpan } from "@opentelemetry/sdk-trace";
import type { Batches } from "../otlp/batches.js";

/** An open destination. It has a member for each signal that it takes, and none of them throws. */
export interface Handler {
  /** Its name in reports of losses. */
  place?: string;
  /** A user's processor goes first, so that the others see what it changed. */
  first?: boolean;
  /** Settles once it is loaded. It takes records before that too. */
  ready?: Promise<void>;
  /** Its OTLP queue, if it has one. */
  batches?: Batches<unknown>;
  log?(record: SdkLogRecord, context: Context | undefined): void;
  span?(span: ReadableSpan): void;
  /** Makes a metric reader, once for each meter provider. */
  reader?(): unknown;
  /** Sends what is waiting, within the exit deadline. When `last`, what is left after that is lost. */
  flush?(last: boolean): Promise<void>;
  /** Does what can be done at once, as the process is exiting. */
  exit?(): void;
  close?(): Promise<void> | void;
}
