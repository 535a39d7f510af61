// Timeouts and cancellation on the caller's side, with a router that only records.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { scopes } from "../../dist/src/agent/scope.js";
import { PendingCall } from "../../dist/src/handle/pending-call.js";
import { Kind } from "../../dist/src/wire/envelope.js";
import { DONE } from "../../dist/src/wire/outcome.js";
import { encodeValue } from "../../dist/src/wire/value-writer.js";
import { failure } from "../support/world.js";

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

/** Starts a call. `inherited` is the context of the action that makes it, if one does. */
function startCall(options, inherited) {
  const router = { send: vi.fn(), cancel: vi.fn(), credit: vi.fn() };
  const exchange = { name: "test", typeOf: () => "Counter", routerTo: () => router };
  const services = { exchange, maxValueBytes: 1024, source: "client:test" };
  let call;
  const result = new Promise((resolve) => {
    scopes.run(inherited && { agent: "outer", inherited }, () => {
      call = new PendingCall(services, 1, "counter", "add", options, resolve);
      call.start([], undefined);
    });
  });
  return { call, result, router };
}

test.each([
  [100, 500],
  [500, 100],
])("with a timeout of %d ms and %d ms left to its parent, a call times out at the earlier", async (timeout, left) => {
  const { call, result, router } = startCall({ timeout }, { deadline: Date.now() + left });
  vi.advanceTimersByTime(99);
  expect(router.cancel).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(router.cancel).toHaveBeenCalledWith(call, "TIMEOUT", expect.any(Function));
  expect((await failure(result)).code).toBe("TIMEOUT");
});

test.each([
  ["TIMEOUT", { timeout: 0 }],
  ["CANCELLED", { signal: AbortSignal.abort() }],
])("a call that is over before it begins fails with %s, and is not sent", async (code, options) => {
  const { result, router } = startCall(options);
  expect(router.send).not.toHaveBeenCalled();
  expect((await failure(result)).code).toBe(code);
});

test("a call that has settled keeps neither its timer nor its signal", async () => {
  const controller = new AbortController();
  const { call, result, router } = startCall({ timeout: 100, signal: controller.signal });
  call.settle(DONE);
  await result;
  expect(vi.getTimerCount()).toBe(0);
  controller.abort();
  expect(router.cancel).not.toHaveBeenCalled();
});

test("a one-way message outlives the call that sent it", () => {
  const parent = new AbortController();
  const { router } = startCall({ oneWay: true }, { signal: parent.signal, deadline: Date.now() + 10 });
  parent.abort();
  vi.advanceTimersByTime(10);
  expect(router.send).toHaveBeenCalledOnce();
  expect(router.cancel).not.toHaveBeenCalled();
});

test("a cancelled stream fails at the next read, though it has unread items", async () => {
  const controller = new AbortController();
  const { call, result } = startCall({ signal: controller.signal });
  call.receive({ kind: Kind.stream });
  call.receive({ kind: Kind.items, head: [Kind.items, 1, 1], body: encodeValue("unread") });
  controller.abort();
  expect((await failure((await result).next())).code).toBe("CANCELLED");
});
