// Reads OpenTelemetry's standard environment variables: the sampler, the propagators, the limits, and the attributes
// that describe this process.
import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { isMainThread, threadId } from "node:worker_threads";
import { DiagLogLevel, type TextMapPropagator } from "@opentelemetry/api";
import type { ReadableSpan, Sampler, SpanLimits } from "@opentelemetry/sdk-trace";
import { defaultPropagator } from "../default-propagator.js";
import { sdkPackage } from "../packages.js";
import {
  choicesVariable,
  choiceVariable,
  countVariable,
  ignoreVariable,
  pairsVariable,
  switchVariable,
  variable,
} from "./variables.js";

/** Whether OTEL_SDK_DISABLED switches everything off. */
export function isSdkDisabled(): boolean {
  return switchVariable("OTEL_SDK_DISABLED") ?? false;
}

/** The level that OTEL_LOG_LEVEL names for the SDK's own diagnostics. */
export function diagnosticLevel(): DiagLogLevel | undefined {
  const level = choiceVariable("OTEL_LOG_LEVEL", ["all", "verbose", "debug", "info", "warn", "error", "none"]);
  return level && DiagLogLevel[level.toUpperCase() as Uppercase<typeof level>];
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
  else if (variable("OTEL_TRACES_SAMPLER_ARG") !== undefined && kind) {
    ignoreVariable("OTEL_TRACES_SAMPLER_ARG", "set with OTEL_TRACES_SAMPLER=parentbased_traceidratio or traceidratio");
  }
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
  const names = choicesVariable("OTEL_PROPAGATORS", [...makers.keys(), "none"]);
  if (!names || names.join() === "tracecontext,baggage") return defaultPropagator();
  const propagators = names.flatMap((name) => makers.get(name)?.() ?? []);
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

/** As the specification asks, one malformed entry discards all of OTEL_RESOURCE_ATTRIBUTES. */
function resourceFromEnvironment(): Record<string, string | undefined> {
  const entries = pairsVariable("OTEL_RESOURCE_ATTRIBUTES");
  const pairs = entries.filter((entry) => entry !== undefined);
  const whole = pairs.length === entries.length;
  if (!whole) ignoreVariable("OTEL_RESOURCE_ATTRIBUTES", "key=value entries between commas, with % written as %25");
  const attributes = whole ? Object.fromEntries(pairs) : {};
  return { ...attributes, "service.name": variable("OTEL_SERVICE_NAME") ?? attributes["service.name"] };
}

const instanceId = randomUUID();

/** Describes this process or thread. The SDK's process detector is left out, as it records the command line. */
export function describeProcess(): Resource {
  const { defaultResource, resourceFromAttributes } = sdkPackage("resources");
  const own = resourceFromAttributes({
    "service.instance.id": instanceId,
    "host.name": hostname(),
    "process.pid": process.pid,
    "process.runtime.name": "nodejs",
    "process.runtime.version": process.versions.node,
    ...(isMainThread ? {} : { "thread.id": threadId }),
  });
  const detected = defaultResource().merge(own).merge(resourceFromAttributes(resourceFromEnvironment()));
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
