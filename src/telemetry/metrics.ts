// The library's metrics: durations of calls, waits in mailboxes, calls in flight and restarts.
import type { Attributes, Counter, Histogram, Meter } from "@opentelemetry/api";
import { observeLiveAgents } from "./live-agents.js";
import { meter } from "./scope.js";

/** The library's instruments. */
export interface Instruments {
  client: Histogram;
  server: Histogram;
  mailbox: Histogram;
  restarts: Counter;
}

/** Calls in flight in this process. They are counted here and read at each collection, which costs a call nothing. */
export const inFlight = { client: 0, server: 0 };

/** The buckets of the RPC conventions, with finer ones below, where most calls fall. */
export const SECONDS = [
  0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 30,
  60, 300,
];

/** The instruments of the latest meter. They are made again when another SDK brings another meter. */
let cached: { source: Meter; instruments: Instruments } | undefined;

/** The instruments, once an SDK has a meter provider. */
export function instruments(): Instruments | undefined {
  const source = meter();
  if (source && cached?.source !== source) cached = { source, instruments: create(source) };
  return source && cached?.instruments;
}

function create(source: Meter): Instruments {
  const duration = (name: string, description: string) =>
    source.createHistogram(name, { description, unit: "s", advice: { explicitBucketBoundaries: SECONDS } });
  source
    .createObservableUpDownCounter("lyceum.calls.in_flight", { description: "Calls not yet settled", unit: "{call}" })
    .addCallback((result) => {
      result.observe(inFlight.client, { "lyceum.call.side": "client" });
      result.observe(inFlight.server, { "lyceum.call.side": "server" });
    });
  observeLiveAgents();
  return {
    client: duration("rpc.client.call.duration", "Time from making a call until it settles"),
    server: duration("rpc.server.call.duration", "Time from a call's arrival until it is answered"),
    mailbox: duration("lyceum.mailbox.wait.duration", "Time that a call lay in a mailbox"),
    restarts: source.createCounter("lyceum.agent.restarts", { description: "Restarts of agents", unit: "{restart}" }),
  };
}

const MAX_KEPT_METHODS = 2000;
/** The attributes of calls that succeeded, by method. A histogram finds its series quickest by an object it knows. */
const keptAttributes = new Map<string, Attributes>();

/** The attributes of a call's measurements. They hold no id, so their number stays small. */
export function callAttributes(method: string, errorType?: string): Attributes {
  let attributes = keptAttributes.get(method);
  if (!attributes) {
    if (keptAttributes.size >= MAX_KEPT_METHODS) keptAttributes.clear();
    attributes = Object.freeze({ "rpc.system.name": "lyceum", "rpc.method": method });
    keptAttributes.set(method, attributes);
  }
  return errorType === undefined ? attributes : { ...attributes, "error.type": errorType };
}

/** Counts one restart. */
export function countRestart(type: string): void {
  instruments()?.restarts.add(1, { "lyceum.agent.type": type });
}
