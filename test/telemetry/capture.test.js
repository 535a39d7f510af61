import { captureTelemetry } from "lyceum/testing";
import { expect, onTestFinished, test } from "vitest";
import { captured } from "../../dist/src/telemetry/setup/capture.js";

function use(capture) {
  const telemetry = captureTelemetry({ capture });
  onTestFinished(() => telemetry.stop());
}

test.each([undefined, false])("with capture %s, nothing is recorded", (capture) => {
  use(capture);
  expect(captured("arguments", "Shop/pay", [1])).toBeUndefined();
});

test("secrets and the keys named are hidden at any depth", () => {
  use({ redact: ["card"] });
  const headers = new Map([["Authorization", "s"]]);
  const mixed = new Map([
    [1, 2],
    ["token", "s"],
  ]);
  expect(
    JSON.parse(captured("arguments", "Shop/pay", [{ user: { API_KEY: "s", cardNumber: 4, id: 7 } }, headers, mixed])),
  ).toEqual([
    { user: { API_KEY: "[Redacted]", cardNumber: "[Redacted]", id: 7 } },
    { Authorization: "[Redacted]" },
    [
      [1, 2],
      ["token", "[Redacted]"],
    ],
  ]);
});

test("a value is cut to maxLength", () => {
  use({ maxLength: 20 });
  expect(captured("result", "Shop/list", "x".repeat(1e6))).toBe(`"${"x".repeat(18)}…`);
});

test("only, except and results narrow what is recorded", () => {
  use({ only: ["Shop/*"], except: ["Shop/login"], results: false });
  const methods = ["Shop/pay", "Shop/login", "Shopper/pay"];
  expect(methods.map((method) => captured("arguments", method, [1]))).toEqual(["[1]", undefined, undefined]);
  expect(captured("result", "Shop/pay", 1)).toBeUndefined();
});
