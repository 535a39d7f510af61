import { captureTelemetry } from "lyceum/testing";
import { expect, onTestFinished, test } from "vitest";
import { report } from "../../dist/src/telemetry/reports.js";

function logged(error, options) {
  const telemetry = captureTelemetry(options);
  onTestFinished(() => telemetry.stop());
  report.loopFailed("worker", "loop Worker/poll", error);
  return telemetry.logs()[0].attributes;
}

test("the library's own records hide the secrets in an error's fields, causes and parts", () => {
  const part = Object.assign(new Error("part"), { api_key: "hush" });
  const error = Object.assign(new AggregateError([part], "refused", { cause: { password: "hush" } }), {
    status: 401,
    config: { headers: new Map([["Authorization", "Bearer hush"]]) },
    request: { _header: "GET / HTTP/1.1\r\nCookie: hush\r\n", rawHeaders: ["Cookie", "hush"] },
  });
  const attributes = logged(error);
  expect(JSON.stringify(attributes)).not.toContain("hush");
  expect(attributes.error).toMatchObject({
    status: 401,
    config: { headers: { Authorization: "[Redacted]" } },
    errors: [{ message: "part", stack: part.stack }],
  });
  expect(error.cause.password).toBe("hush");
});

test("they hide the keys that capture.redact adds, also in a thrown value that is no error", () => {
  expect(logged({ cardNumber: "4111", shop: "a" }, { capture: { redact: ["card"] } }).error).toEqual({
    cardNumber: "[Redacted]",
    shop: "a",
  });
});
