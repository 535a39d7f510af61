import { expect, test } from "vitest";
import { Channel } from "../../../dist/src/exchange/channel/channel.js";
import { AgentChannel } from "../../../dist/src/exchange/inbound/agent-channel.js";
import { IncomingCall } from "../../../dist/src/exchange/inbound/incoming-call.js";
import { Subjects } from "../../../dist/src/exchange/nats/subjects.js";
import { frameHead, Kind, NO_BODY, readFrame } from "../../../dist/src/wire/envelope.js";
import { MemoryTransport } from "../fixtures/memory-transport.js";

const FROM = "_INBOX.ann.1-0";

/** An agent's end of a channel. The test is the caller: `send` gives it a frame, and `answers` reads what it sent. */
function openChannel() {
  const [transport, callerSide] = [new MemoryTransport(), new MemoryTransport()];
  const [calls, heads] = [[], []];
  let receive;
  transport.subscribeUnconfirmed = (_, callback) => {
    receive = callback;
  };
  const user = { subject: "agent", receiver: { call: (call) => calls.push(call) } };
  const presence = { lease: { addSubject() {}, removeSubject() {} } };
  const channel = new AgentChannel({ transport, subjects: new Subjects("test"), presence }, user, FROM, "run-1");
  channel.open();
  const caller = new Channel(callerSide, "agent", {
    frame: (bytes) => heads.push(readFrame(bytes).head),
    bounceSubject() {},
  });
  return {
    channel,
    calls,
    send(...head) {
      caller.send(frameHead(...head), NO_BODY);
      for (const packet of callerSide.takeSent()) receive(packet);
    },
    answers() {
      for (const packet of transport.takeSent()) caller.receive(packet);
      return heads;
    },
  };
}

test("a stopping agent ignores later calls, and names the last packet that it took", () => {
  const { channel, calls, send, answers } = openChannel();
  send(Kind.call, 1, "note");
  channel.stopTaking();
  send(Kind.call, 2, "note");
  channel.announceClosing();
  expect(calls.map(({ number }) => number)).toEqual([1]);
  expect(answers()).toEqual([[Kind.closing, 0, 1]]);
});

test("a cancel reaches only its own call, with its reason", () => {
  const { calls, send } = openChannel();
  const cancelled = [];
  for (const number of [1, 2]) send(Kind.call, number, "note");
  for (const call of calls) call.listener = { cancel: (code) => cancelled.push([call.number, code]) };
  send(Kind.cancel, 2, "TIMEOUT");
  expect(cancelled).toEqual([[2, "TIMEOUT"]]);
});

test("a cancel is remembered if it comes while the call's mailbox message is being taken", () => {
  const { channel, send } = openChannel();
  const call = new IncomingCall("ann", FROM, 1, "note", {}, NO_BODY, undefined);
  channel.attach(call);
  send(Kind.cancel, 1, "CANCELLED");
  expect(call.withdrawn).toBe(true);
});
