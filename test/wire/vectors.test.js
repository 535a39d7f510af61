// python/tests/values/test_vectors.py checks the same file.
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { textOf, token } from "../../dist/src/exchange/nats/subjects.js";
import { errorType } from "../../dist/src/telemetry/exceptions.js";
import { frameHead, Kind, readFrame } from "../../dist/src/wire/envelope.js";
import { toJson, Unbound } from "../../dist/src/wire/json.js";
import { encodeMailboxMessage, readMailboxMessage } from "../../dist/src/wire/mailbox-message.js";
import { errorOf } from "../../dist/src/wire/outcome.js";
import { REFERENCE } from "../../dist/src/wire/tags.js";
import { decodeValue } from "../../dist/src/wire/value-reader.js";
import { encodeValue } from "../../dist/src/wire/value-writer.js";
import { Counter } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const vectors = JSON.parse(readFileSync(new URL("fixtures/data/vectors.json", import.meta.url), "utf8"));
const bytesOf = (hex) => new Uint8Array(Buffer.from(hex, "hex"));
const hexOf = (...pieces) => Buffer.concat(pieces).toString("hex");
const decode = (hex) => decodeValue(bytesOf(hex), (reference) => new Unbound(reference));
const refusal = (text = "") => expect.objectContaining({ code: "PROTOCOL", message: expect.stringContaining(text) });

const NOTATION = {
  $undefined: () => undefined,
  $bigint: BigInt,
  $float: Number,
  $utf16: (codes) => String.fromCharCode(...codes),
  $bytes: bytesOf,
  $buffer: (hex) => bytesOf(hex).buffer,
  $boxed: Object,
  $regexp: (pair) => new RegExp(...pair),
  $date: (time) => new Date(time),
  $set: (items) => new Set(items),
  $map: (pairs) => new Map(pairs),
  $typed: ([kind, items]) => globalThis[`${kind}Array`].from(items, kind.startsWith("Big") ? BigInt : Number),
  $address: (reference) => new Unbound(reference),
  $error: ({ name, message, stack, fields }) => Object.assign(new globalThis[name](message), { stack }, fields),
  $twice: (value) => [value, value],
  $circular() {
    const list = [];
    list.push(list);
    return list;
  },
};

function build(written) {
  if (typeof written !== "object" || written === null) return written;
  if (Array.isArray(written)) return written.map(build);
  const entries = Object.entries(written).map(([key, value]) => [key, build(value)]);
  const [key, content] = entries[0] ?? [];
  return key?.startsWith("$") ? NOTATION[key](content) : Object.fromEntries(entries);
}

test.each(vectors.tokens)("the token $token", (vector) => {
  expect([token(vector.text), textOf(vector.token)]).toEqual([vector.token, vector.text]);
});

test.each(vectors.values)("the value: $name", ({ hex, value, writers = ["typescript"] }) => {
  const read = decode(hex);
  expect(read).toStrictEqual(build(value));
  if (value?.$address) expect(read[REFERENCE]).toEqual(value.$address);
  if (value?.$twice) expect(read[0]).toBe(read[1]);
  if (writers.includes("typescript")) expect(hexOf(encodeValue(build(value)))).toBe(hex);
});

test.each(vectors.malformedValues)("a value is refused for $name", ({ hex }) => {
  expect(() => decode(hex)).toThrow(refusal());
});

test.each(vectors.json)("$hex as JSON", ({ hex, json }) => {
  expect(JSON.parse(toJson(decode(hex)))).toEqual(json);
});

test.each(vectors.errorTypes)("the error.type $type", ({ kind, hex, type }) => {
  expect(errorType(errorOf({ kind, body: bytesOf(hex) }))).toBe(type);
});

test.each(vectors.frames)("the frame: $name", ({ name, hex, head, body }) => {
  const frame = readFrame(bytesOf(hex));
  expect([frame.kind, frame.head, hexOf(frame.body)]).toEqual([Kind[name.split(" ")[0]], head, body]);
  // The order of a map's keys is free, so only a head with no map has one form.
  const written = hexOf(frameHead(...head), bytesOf(body));
  expect(readFrame(bytesOf(written)).head).toEqual(head);
  if (name !== "call with terms") expect(written).toBe(hex);
});

test.each(vectors.letters)("the mailbox message: $name", ({ hex, letter, refused }) => {
  if (refused) return expect(() => readMailboxMessage(bytesOf(hex))).toThrow(refusal(refused));
  const expected = { ...letter, again: false, body: bytesOf(letter.body) };
  expect(readMailboxMessage(bytesOf(hex))).toEqual(expected);
  expect(readMailboxMessage(encodeMailboxMessage(expected))).toEqual(expected);
});

describe("on a server", () => {
  const world = useWorld();

  async function setUp() {
    const [manager, nats] = await Promise.all([world.connect(), world.nats()]);
    const counter = await manager.launch(Counter, { id: "c" });
    const root = `lyceum.${world.namespace}`;
    const ask = async (subject, body) =>
      (await nats.request(subject, JSON.stringify(body), { timeout: 20_000 })).json();
    return { manager, nats, counter, root, ask };
  }

  test("an agent holds the conversation", async () => {
    const { nats, root, ask } = await setUp();
    const { channel, ...welcome } = await ask(`${root}.call.c`, vectors.hello);
    expect(welcome).toMatchObject({ v: 1, type: "Counter" });
    const packets = nats.subscribe(`${root}.peer.${vectors.hello.hello}.${channel}`)[Symbol.asyncIterator]();
    for (const { name, send, expect: expected } of vectors.conversation) {
      for (const hex of send) nats.publish(`${root}.call.c.${channel}`, bytesOf(hex));
      let packet;
      do packet = hexOf((await packets.next()).value.data);
      while (/^0[56]/.test(packet));
      expect(packet, name).toBe(expected);
    }
  });

  test("a hello or a JSON call of another version is refused", async () => {
    const { root, ask, counter } = await setUp();
    expect(await ask(`${root}.call.c`, { ...vectors.hello, v: 2 })).toEqual({ error: refusal("version 2") });
    expect(await ask(`${root}.call.c`, { v: 2, action: "add", args: [1] })).toEqual({ error: refusal("version 2") });
    expect(await counter.add(0)).toBe(0);
  });

  test("a welcome of another version is refused", async () => {
    const { manager, nats, root } = await setUp();
    nats.subscribe(`${root}.call.future`, { callback: (_, hello) => hello.respond('{"v":2}') });
    // With a record of that version too, the answer is the same if the welcome is slow.
    await nats.request(`${root}.registry.agent.future`, '{"v":2}', { timeout: 20_000 });
    expect(await failure(manager.handle("future").add(1))).toEqual(refusal("version 2"));
  });

  test("a record of another version is refused, and one with unknown fields is read", async () => {
    const { manager, root, ask } = await setUp();
    const record = { id: "r", type: "T", lineage: ["T"], capabilities: [], status: "offline", since: 0, mailbox: "m" };
    await ask(`${root}.registry.agent.r`, { v: 1, ...record, colour: "red" });
    expect(await manager.handle("r").$status()).toBe("offline");
    await ask(`${root}.registry.agent.r`, { v: 2, ...record });
    expect(await failure(manager.handle("r").$status())).toEqual(refusal("version 2"));
  });
});
