// The credit that a stream's reader gives its producer.
import { expect, test, vi } from "vitest";
import { StreamReader } from "../../dist/src/handle/stream-reader.js";
import { FIRST_CREDIT } from "../../dist/src/wire/envelope.js";
import { encodeValue } from "../../dist/src/wire/value-writer.js";

function openStream() {
  const credit = { items: 0, bytes: 0 };
  const producer = {
    credit(items, bytes) {
      credit.items += items;
      credit.bytes += bytes;
    },
    leave: vi.fn(),
  };
  const reader = new StreamReader(undefined, producer);
  const send = (items) => {
    const body = Buffer.concat(items.map((item) => encodeValue(item)));
    reader.push(body, items.length);
    return body.length;
  };
  const read = async (count) => {
    for (let left = count; left > 0; left--) await reader.next();
  };
  return { reader, producer, credit, send, read };
}

test("credit is given for what has been read, and only once", async () => {
  const { credit, send, read } = openStream();
  const bytes = send(Array(8).fill("a")) + send(Array(8).fill("b"));
  await read(7);
  expect(credit).toEqual({ items: 0, bytes: 0 });
  await read(9);
  expect(credit).toEqual({ items: 16, bytes });
});

test("one large item earns credit without waiting for more items", async () => {
  const { credit, send, read } = openStream();
  const bytes = send([new Uint8Array(FIRST_CREDIT.bytes / 2)]);
  await read(1);
  expect(credit).toEqual({ items: 1, bytes });
});

test("the window of a reader that keeps running out doubles, up to 4096 items", async () => {
  const { reader, credit, send, read } = openStream();
  const windows = [];
  let sent = 0;
  for (let round = 0; round < 11; round++) {
    const waiting = reader.next();
    const window = FIRST_CREDIT.items + credit.items - sent;
    windows.push(window);
    send(Array(window).fill(0));
    sent += window;
    await waiting;
    await read(window - 1);
  }
  expect(windows).toEqual([16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 4096, 4096]);
});

test("the window stays as it is when the producer is the slow one", async () => {
  const { reader, credit, send } = openStream();
  for (let item = 0; item < 32; item++) await Promise.all([reader.next(), send([item])]);
  expect(credit.items).toBe(32);
});

test("leaving tells the producer, and drops what is unread", async () => {
  const { reader, producer, send } = openStream();
  send([1, 2]);
  await reader.return();
  expect(producer.leave).toHaveBeenCalledOnce();
  expect((await reader.next()).done).toBe(true);
});
