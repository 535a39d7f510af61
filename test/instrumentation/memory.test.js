import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { createLog } from "../../dist/src/telemetry/logs/log.js";
import { isTracing, meter, tracer } from "../../dist/src/telemetry/scope.js";

function work(amount) {
  tracer().startSpan("work").end();
  createLog().debug("worked");
  meter().createCounter("rounds").add(amount);
}

async function totals(telemetry) {
  const values = (await telemetry.metrics()).flatMap((metric) => metric.dataPoints.map((point) => point.value));
  return [telemetry.spans().length, telemetry.logs().length, values];
}

test("captureTelemetry starts empty each time, and can be read after it stops", async () => {
  for (const amount of [1, 2, 3]) {
    const telemetry = captureTelemetry();
    work(amount);
    await telemetry[Symbol.asyncDispose]();
    await telemetry.stop();
    expect(await totals(telemetry)).toEqual([1, 1, [amount]]);
    expect([isTracing(), meter()]).toEqual([false, undefined]);
  }
});

test("reset forgets all three signals", async () => {
  const telemetry = captureTelemetry();
  work(5);
  telemetry.reset();
  expect(await totals(telemetry)).toEqual([0, 0, []]);
  work(2);
  expect(await totals(telemetry)).toEqual([1, 1, [2]]);
  await telemetry.stop();
});
