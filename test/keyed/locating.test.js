// How a caller finds a keyed agent, with a server in memory that answers as late as the test likes.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { locateAgent } from "../../dist/src/exchange/outbound/agent-locator.js";

/** A welcome without a channel is what an agent says while it stops. */
const STOPPING = { v: 1, type: "Notes", mailbox: "m" };

function locate(delay, terms) {
  const services = {
    subjects: { agent: (id) => id },
    transport: {
      request: () => sleep(delay, { data: Buffer.from(JSON.stringify(STOPPING)) }),
      signal: new AbortController().signal,
    },
    registry: { read: async () => ({}), isOnline: async () => true },
    keys: { isKey: async () => true },
  };
  return locateAgent(services, "Notes/a", "caller", 0, { action: "add", terms });
}

test.each([0, 100])("a call that may not wait in a mailbox asks a stopping agent again (%d ms)", async (delay) => {
  expect(await locate(delay, { failIfOffline: true })).toBeUndefined();
  expect(await locate(delay, {})).toEqual({ type: "Notes", mailbox: "m" });
});
