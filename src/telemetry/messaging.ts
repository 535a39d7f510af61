// What OpenTelemetry's messaging conventions ask of a one-way message, beside what every call records.
import type { Attributes, Context, Counter, Histogram, Meter } from "@opentelemetry/api";
import { SECONDS } from "./metrics.js";
import { meter } from "./scope.js";

/** What a side does with a message: the caller sends it, and the agent processes it. */
export type Operation = "send" | "process";

const MAX_TYPES = 1000;
/** By agent type. A measurement is cheapest with an object that has been seen before. */
const knownAttributes = { send: new Map<string, Attributes>(), process: new Map<string, Attributes>() };

/** The attributes that hold no id. The destination is an agent, and its type stands for all agents like it. */
export function operationAttributes(operation: Operation, type: string): Attributes {
  const byType = knownAttributes[operation];
  const known = byType.get(type);
  if (known) return known;
  if (byType.size >= MAX_TYPES) byType.clear();
  const attributes = Object.freeze({
    "messaging.system": "lyceum",
    "messaging.operation.name": operation,
    "messaging.operation.type": operation,
    "messaging.destination.template": type,
  });
  byType.set(type, attributes);
  return attributes;
}

type MessageInstruments = Record<Operation, { count: Counter; duration: Histogram }>;

const instrumentsByMeter = new WeakMap<Meter, MessageInstruments>();

function create(source: Meter): MessageInstruments {
  const count = (name: string, description: string) => source.createCounter(name, { description, unit: "{message}" });
  const duration = (name: string, description: string) =>
    source.createHistogram(name, { description, unit: "s", advice: { explicitBucketBoundaries: SECONDS } });
  const instruments = {
    send: {
      count: count("messaging.client.sent.messages", "One-way messages that callers tried to send"),
      duration: duration("messaging.client.operation.duration", "Time until a one-way message is accepted"),
    },
    process: {
      count: count("messaging.client.consumed.messages", "One-way messages that reached an agent"),
      duration: duration("messaging.process.duration", "Time from a one-way message's arrival until it is processed"),
    },
  };
  instrumentsByMeter.set(source, instruments);
  return instruments;
}

/** Counts a message, and records how long its operation took. */
export function measureMessage(
  operation: Operation,
  type: string,
  seconds: number,
  errorType: string | undefined,
  context: Context,
): void {
  const source = meter();
  if (!source) return;
  const { count, duration } = (instrumentsByMeter.get(source) ?? create(source))[operation];
  const common = operationAttributes(operation, type);
  const attributes = errorType === undefined ? common : { ...common, "error.type": errorType };
  count.add(1, attributes, context);
  duration.record(seconds, attributes, context);
}
