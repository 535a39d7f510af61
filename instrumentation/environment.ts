// Reads OpenTelemetry's standard environment variables: the sampler, the propagators, the limits, and the attributes
// that describe this process.
import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { isMainThread, threadId } from "node:worker_threads";
import type { TextMapPropagator } from "@opentelemetry/api";
import type { ReadableSpan, Sampler, SpanLimits } from "@opentelemetry/sdk-trace";
import { warnOfTelemetry } from "../src/telemetry/logs/log-text.js";
import { sdkPackage } from "./packages.js";

/** A variable's value. An empty one counts as unset, as the specification says. */
export function variable(name: string): string | undefined {
  return process.env[name]?.trim() || undefined;
}

const reported = new Set<string>();

/** Says once that a variable's value is of no use. A bad variable never stops the program. */
export function ignoreVariable(name: string, expected: string): void {
  const message = `${name} is ignored: it must be ${expected}.`;
  if (!reported.has(message)) warnOfTelemetry(message);
  reported.add(message);
}

/** A variable's value as a whole number of at least `least`. */
export function countVariable(name: string, least = 1): number | undefined {
  const text = variable(name);
  if (text === undefined) return undefined;
  if (/^\d{1,9}$/.test(text) && Number(text) >= least) return Number(text);
  ignoreVariable(name, `a whole number from ${least}`);
  return undefined;
}

/** A variable's comma-separated words, in lower case. */
export function listVariable(name: string): string[] | undefined {
  const words = variable(name)?.toLowerCase().split(",");
  return words && [...new Set(words.map((word) => word.trim()).filter(Boolean))];
}

/** Whether OTEL_SDK_DISABLED switches everything off. */
export function isSdkDisabled(): boolean {
  return variable("OTEL_SDK_DISABLED")?.toLowerCase() === "true";
}

/** The sampler that OTEL_TRACES_SAMPLER names. */
export function samplerFromEnvironment(): Sampler {
  const { AlwaysOffSampler, AlwaysOnSampler, ParentBasedSampler, TraceIdRatioBasedSampler } = sdkPackage("sdk-trace");
  const name = variable("OTEL_TRACES_SAMPLER")?.toLowerCase() ?? "parentbased_always_on";
  const [, parentBased, kind] = /^(parentbased_)?(always_on|always_off|traceidratio)$/.exec(name) ?? [];
  if (!kind) ignoreVariable("OTEL_TRACES_SAMPLER", "always_on, always_off or traceidratio, or one after parentbased_");
  let root: Sampler = new AlwaysOnSampler();
  if (kind === "always_off") root = new AlwaysOffSampler();
  if (kind === "traceidratio") root = new TraceIdRatioBasedSampler(samplingRatio());
  return parentBased || !kind ? new ParentBasedSampler({ root }) : root;
}

function samplingRatio(): number {
  const ratio = Number(variable("OTEL_TRACES_SAMPLER_ARG") ?? 1);
  if (ratio >= 0 && ratio <= 1) return ratio;
  ignoreVariable("OTEL_TRACES_SAMPLER_ARG", "a number from 0 to 1");
  return 1;
}

/** The propagators that OTEL_PROPAGATORS names, as one. */
export function propagatorFromEnvironment(): TextMapPropagator {
  const core = sdkPackage("core");
  const b3 = () => sdkPackage("propagator-b3");
  const makers = new Map<string, () => TextMapPropagator>([
    ["tracecontext", () => new core.W3CTraceContextPropagator()],
    ["baggage", () => new core.W3CBaggagePropagator()],
    ["b3", () => new (b3().B3Propagator)()],
    ["b3multi", () => new (b3().B3Propagator)({ injectEncoding: b3().B3InjectEncoding.MULTI_HEADER })],
    ["jaeger", () => new (sdkPackage("propagator-jaeger").JaegerPropagator)()],
  ]);
  const propagators = (listVariable("OTEL_PROPAGATORS") ?? ["tracecontext", "baggage"]).flatMap((name) => {
    try {
      const make = makers.get(name);
      if (make) return [make()];
    } catch {
      // SDK 3 has no Jaeger propagator.
    }
    if (name !== "none") warnOfTelemetry(`The SDK has no propagator "${name}", which OTEL_PROPAGATORS names.`);
    return [];
  });
  return new core.CompositePropagator({ propagators });
}

/** The attribute limits of spans or of log records. */
export function attributeLimits(of: "SPAN" | "LOGRECORD") {
  const limit = (name: string) => countVariable(`OTEL_${of}_${name}`, 0) ?? countVariable(`OTEL_${name}`, 0);
  return {
    attributeCountLimit: limit("ATTRIBUTE_COUNT_LIMIT"),
    attributeValueLengthLimit: limit("ATTRIBUTE_VALUE_LENGTH_LIMIT"),
  };
}

/** All limits of a span. */
export function spanLimits(): SpanLimits {
  return {
    ...attributeLimits("SPAN"),
    eventCountLimit: countVariable("OTEL_SPAN_EVENT_COUNT_LIMIT", 0),
    linkCountLimit: countVariable("OTEL_SPAN_LINK_COUNT_LIMIT", 0),
    attributePerEventCountLimit: countVariable("OTEL_EVENT_ATTRIBUTE_COUNT_LIMIT", 0),
    attributePerLinkCountLimit: countVariable("OTEL_LINK_ATTRIBUTE_COUNT_LIMIT", 0),
  };
}

/** What produced some telemetry. */
export type Resource = ReadableSpan["resource"];

const instanceId = randomUUID();

/** Describes this process or thread. The SDK's process detector is left out, as it records the command line. */
export function describeProcess(): Resource {
  const { defaultResource, detectResources, envDetector, resourceFromAttributes } = sdkPackage("resources");
  const own = resourceFromAttributes({
    "service.instance.id": instanceId,
    "host.name": hostname(),
    "process.pid": process.pid,
    "process.runtime.name": "nodejs",
    "process.runtime.version": process.versions.node,
    ...(isMainThread ? {} : { "thread.id": threadId }),
  });
  const detected = defaultResource()
    .merge(own)
    .merge(detectResources({ detectors: [envDetector] }));
  // The SDK's default name holds the path of the Node binary.
  const name = String(detected.attributes["service.name"]).replace(/^unknown_service:.*/, "unknown_service:node");
  const attributes = { ...detected.attributes, "service.name": name };
  // A plain object rather than the SDK's, which is fixed: a later `startTelemetry` may still name the service.
  return {
    attributes,
    getRawAttributes: () => Object.entries(attributes),
    merge: (other) => resourceFromAttributes(attributes).merge(other),
  };
}
