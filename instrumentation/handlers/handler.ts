// The interface of a handler: the object that writes or sends telemetry to one destination.
import type { Context } from "@opentelemetry/api";
import type { SdkLogRecord } from "@opentelemetry/sdk-logs";
import type { MetricProducer, MetricReader } from "@opentelemetry/sdk-metrics";
import type { ReadableSpan } from "@opentelemetry/sdk-trace";
import type { ExportQueue } from "../otlp/export-queue.js";

/**
 * An open destination. It has a member for each signal that it takes, and none of them throws. A handler may be given
 * to the SDK of another copy of the package in this thread, so the names of its members must not change.
 */
export interface DestinationHandler {
  /** The name of the destination in reports of losses. */
  place?: string;
  /** Set for a user's processor. It gets each record first, so that the other handlers see what it changed. */
  first?: boolean;
  /** Settles once it is loaded. It takes records before that too. */
  ready?: Promise<void>;
  /** Its OTLP queue, if it has one. */
  queue?: ExportQueue<unknown>;
  log?(record: SdkLogRecord, context: Context | undefined): void;
  span?(span: ReadableSpan): void;
  /** Makes a metric reader, once for each meter provider. It must collect from these producers too. */
  reader?(producers: MetricProducer[]): MetricReader;
  /** Sends what is waiting, within the exit deadline. When `last`, what is left after that is lost. */
  flush?(last: boolean): Promise<void>;
  /** Does what can be done at once, as the process is exiting. */
  exit?(): void;
  close?(): Promise<void> | void;
}
