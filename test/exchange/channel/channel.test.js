import { expect, test } from "vitest";
import { Channel } from "../../../dist/src/exchange/channel/channel.js";
import { NO_BODY } from "../../../dist/src/wire/envelope.js";
import { MemoryTransport } from "../fixtures/memory-transport.js";

function openEnd() {
  const transport = new MemoryTransport();
  const frames = [];
  const channel = new Channel(transport, "other", {
    frame: (bytes) => frames.push(Buffer.from(bytes).toString()),
    bye() {},
    bounceSubject: () => "bounce",
  });
  return {
    channel,
    frames,
    send: (...texts) => texts.map((text) => channel.send(NO_BODY, Buffer.from(text))),
    takeSent: () => transport.takeSent(),
    receive(packets) {
      for (const packet of packets) channel.receive(packet);
    },
  };
}

/** Hands on every packet, both ways, until neither end has more to say. */
function deliverAll(one, other) {
  for (;;) {
    const [there, back] = [one.takeSent(), other.takeSent()];
    if (there.length + back.length === 0) return;
    other.receive(there);
    one.receive(back);
  }
}

test("a packet that arrives twice is taken once", () => {
  const [sender, receiver] = [openEnd(), openEnd()];
  sender.send("a", "b", "c");
  const [a, b, c] = sender.takeSent();
  receiver.receive([a, a, b, a, b, c, c]);
  expect(receiver.frames).toEqual(["a", "b", "c"]);
});

test("packets behind a gap wait for the lost one, which is asked for once", () => {
  const [sender, receiver] = [openEnd(), openEnd()];
  sender.send("a", "b", "c", "d");
  const [a, _lost, c, d] = sender.takeSent();
  receiver.receive([a, c, d]);
  const requests = receiver.takeSent();
  expect([receiver.frames, requests.length]).toEqual([["a"], 1]);
  sender.receive(requests);
  deliverAll(sender, receiver);
  expect(receiver.frames).toEqual(["a", "b", "c", "d"]);
});

test("a probe recovers a last packet that was lost", () => {
  const [sender, receiver] = [openEnd(), openEnd()];
  sender.send("a");
  sender.takeSent();
  sender.channel.probe();
  deliverAll(sender, receiver);
  expect(receiver.frames).toEqual(["a"]);
});

test.each([
  ["one packet", "b"],
  ["several packets", "b".repeat(5000)],
])("a withdrawn frame of %s is left out when the packets are sent again", (_, text) => {
  const [sender, receiver] = [openEnd(), openEnd()];
  const [, withdrawn] = sender.send("a", text, "c");
  sender.takeSent();
  sender.channel.withdraw(withdrawn);
  sender.channel.probe();
  deliverAll(sender, receiver);
  expect(receiver.frames).toEqual(["a", "c"]);
});

test("a bounce proves that a packet did not arrive, unless the packet went out twice", () => {
  const [sender, receiver] = [openEnd(), openEnd()];
  sender.send("a", "b");
  sender.channel.bounced(1);
  expect(sender.channel.firstUndelivered).toBe(1);
  receiver.receive(sender.takeSent().slice(1));
  sender.receive(receiver.takeSent());
  sender.channel.bounced(1);
  expect(sender.channel.firstUndelivered).toBe(3);
});
