import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, test } from "vitest";
import { Channel } from "../../../dist/src/exchange/channel/channel.js";
import { Subjects } from "../../../dist/src/exchange/nats/subjects.js";
import { WAITING } from "../../../dist/src/exchange/outbound/outgoing-call.js";
import { RouterTable } from "../../../dist/src/exchange/outbound/router-table.js";
import { KeyStarter } from "../../../dist/src/exchange/registry/keyed/key-starter.js";
import { frameHead, Kind, NO_BODY, NO_TERMS, readFrame } from "../../../dist/src/wire/envelope.js";
import { encodeMailboxMessage, readMailboxMessage } from "../../../dist/src/wire/mailbox-message.js";
import { MemoryTransport } from "../fixtures/memory-transport.js";

const CHANNEL = "run-1";
const DURABLE = { durable: true };

/**
 * A router whose agent and mailbox are played by the test. The agent opens one channel, and later hellos are sent to
 * its mailbox. Nothing here waits for a timer or a socket, so one turn of the event loop lets everything happen.
 */
function openRouter({ online = true } = {}) {
  const [transport, agentSide] = [new MemoryTransport(), new MemoryTransport()];
  const subjects = new Subjects("test");
  const record = { type: "Worker", mailbox: "box", status: "offline" };
  const [heads, writes, removed] = [[], [], []];
  const agentEnd = { frame: (bytes) => heads.push(readFrame(bytes).head), bye() {}, bounceSubject() {} };
  const agent = new Channel(agentSide, `${subjects.peer("_INBOX.ann.1-0")}.${CHANNEL}`, agentEnd);
  let hellos = 0;
  transport.request = async () => {
    const channel = online && hellos++ === 0 ? CHANNEL : undefined;
    return { data: Buffer.from(JSON.stringify({ v: 1, type: "Worker", mailbox: "box", channel })) };
  };
  const stored = new Map();
  const mail = {
    put: (_, bytes) =>
      new Promise((resolve) => {
        const sequence = writes.length + 1;
        stored.set(sequence, bytes);
        writes.push({ ...readMailboxMessage(bytes), confirm: () => resolve({ sequence }) });
      }),
    remove: async ({ sequence }) => removed.push(sequence),
    at: async (sequence) => (stored.has(sequence) ? { sequence, data: stored.get(sequence) } : undefined),
  };
  const registry = { read: async () => record };
  const keys = new KeyStarter({ subjects, transport, registry });
  const services = { peer: "_INBOX.ann", subjects, transport, stores: { mail }, registry, keys, finishLater() {} };
  const table = new RouterTable(services);
  const router = table.routerTo("agent");
  let made = 0;

  async function deliver() {
    await nextTurn();
    for (const packet of agentSide.takeSent()) table.receive(packet);
    await nextTurn();
    for (const packet of transport.takeSent()) agent.receive(packet);
  }

  return {
    router,
    /** The heads of the frames that the agent has got. */
    heads,
    /** The mailbox messages whose storing has begun. */
    writes,
    /** The bytes in the mailbox, by sequence number. */
    stored,
    removed,
    deliver,
    async call(terms = NO_TERMS) {
      const call = { number: ++made, action: "note", terms, body: NO_BODY, stage: WAITING, sent() {}, queued() {} };
      call.settle = ({ kind }) => Object.assign(call, { outcome: kind });
      call.fail = ({ code }) => Object.assign(call, { outcome: code });
      router.send(call);
      await deliver();
      return call;
    },
    agentSays(...head) {
      agent.send(frameHead(...head), NO_BODY);
      return deliver();
    },
    agentLeaves() {
      agent.close();
      return deliver();
    },
    confirmWrites() {
      for (const { confirm } of writes) confirm();
      return deliver();
    },
  };
}

const numbersOf = (writes) => writes.map(({ call }) => call);

test("a direct call waits until an earlier durable one is stored, and carries its sequence number", async () => {
  const { call, heads, confirmWrites } = openRouter();
  await call(DURABLE);
  await call();
  expect(heads).toEqual([]);
  await confirmWrites();
  expect(heads).toMatchObject([[Kind.call, 2, "note", { after: 1 }]]);
});

test("calls carry the last sequence number until one that went through the agent's queue has succeeded", async () => {
  const { call, heads, agentSays, confirmWrites } = openRouter();
  await call(DURABLE);
  await confirmWrites();
  await agentSays(Kind.result, (await call({ failIfOffline: true })).number);
  await agentSays(Kind.result, (await call()).number);
  await call();
  expect(heads.map(([, , , terms]) => terms?.after)).toEqual([1, 1, undefined]);
});

test("a durable call is stored only once no earlier direct call waits at the agent", async () => {
  const { call, heads, writes, agentSays } = openRouter();
  await call();
  await call(DURABLE);
  expect([heads.at(-1), writes]).toEqual([[Kind.barrier, 0], []]);
  await agentSays(Kind.cleared, 0);
  expect(numbersOf(writes)).toEqual([2]);
});

test("the calls that a stopping agent did not take go to the mailbox, ahead of those that waited", async () => {
  const { call, writes, agentSays } = openRouter();
  for (const terms of [NO_TERMS, NO_TERMS, NO_TERMS, DURABLE]) await call(terms);
  await agentSays(Kind.closing, 0, 1);
  expect(numbersOf(writes)).toEqual([2, 3, 4]);
});

test("when a run is gone, a call that it may have got fails and is not sent again", async () => {
  const { call, writes, agentLeaves } = openRouter();
  const sent = await call();
  await agentLeaves();
  expect([sent.outcome, writes]).toEqual(["AGENT_LOST", []]);
});

test("when a run is gone with messages that it took, only durable calls are stored again, marked as repeats", async () => {
  const { stored, router, call, writes, deliver, agentSays, agentLeaves, confirmWrites } = openRouter({
    online: false,
  });
  const calls = [];
  for (const terms of [NO_TERMS, DURABLE]) {
    calls.push(await call(terms));
    await confirmWrites();
    await agentSays(Kind.taken, calls.length);
  }
  stored.clear();
  await agentLeaves();
  router.tick(performance.now());
  await deliver();
  expect(calls.map(({ outcome }) => outcome)).toEqual(["AGENT_LOST", undefined]);
  expect(writes.slice(2)).toMatchObject([{ call: 2, again: true }]);
});

test("a call that is cancelled in the queue is never sent", async () => {
  const { router, call, heads, confirmWrites } = openRouter();
  await call(DURABLE);
  const cancelled = await call();
  await call();
  router.cancel(cancelled, "CANCELLED");
  await confirmWrites();
  expect(heads.map(([, number]) => number)).toEqual([3]);
});

test("the agent is told when a direct call is cancelled", async () => {
  const { router, call, heads, deliver } = openRouter();
  router.cancel(await call(), "TIMEOUT");
  await deliver();
  expect(heads.at(-1)).toEqual([Kind.cancel, 1, "TIMEOUT"]);
});

test.each(["while", "after"])("a call that is cancelled %s it is stored has its message deleted", async (when) => {
  const { router, call, removed, confirmWrites } = openRouter({ online: false });
  const cancelled = await call();
  if (when === "after") await confirmWrites();
  router.cancel(cancelled, "CANCELLED");
  await confirmWrites();
  expect(removed).toEqual([1]);
});

test("a cancelled call that the agent was moving to its mailbox has its message deleted", async () => {
  const { router, call, stored, removed, agentSays } = openRouter();
  router.cancel(await call(), "CANCELLED");
  stored.set(9, encodeMailboxMessage({ from: router.address, call: 1, action: "note", terms: {}, body: NO_BODY }));
  await agentSays(Kind.queued, 1, "box", 9, null);
  expect(removed).toEqual([9]);
});

test("an agent that takes the message of a cancelled call is told to cancel it", async () => {
  const { router, call, heads, agentSays, confirmWrites } = openRouter({ online: false });
  const cancelled = await call();
  await confirmWrites();
  router.cancel(cancelled, "CANCELLED");
  await agentSays(Kind.taken, 1);
  expect(heads).toEqual([[Kind.cancel, 1, "CANCELLED"]]);
});
