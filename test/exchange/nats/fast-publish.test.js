import { connect } from "@nats-io/transport-node";
import { expect, onTestFinished, test } from "vitest";
import { headersOf, Transport } from "../../../dist/src/exchange/nats/transport.js";
import { DEFAULT_LIMITS } from "../../../dist/src/wire/limits.js";
import { startNats } from "../../../dist/testing/index.js";

/** A connection as another version of the client would be: the same members, and another class. */
function foreign(connection) {
  const bound = (_, key) => connection[key]?.bind?.(connection) ?? connection[key];
  return new Proxy({}, { get: bound });
}

test.each([
  ["our own client", (connection) => connection],
  ["another version of the client", foreign],
])("packets and their headers arrive whole and in order through %s", async (_, as) => {
  const server = await startNats({ token: false });
  const connection = await connect({ servers: server.url });
  const transport = new Transport(as(connection), DEFAULT_LIMITS);
  transport.start();
  onTestFinished(async () => {
    transport.close();
    await connection.close();
    await server.stop();
  });
  const got = [];
  await transport.listen("to", (message) => {
    const headers = headersOf(message);
    expect(headersOf({ headers: message.headers })).toEqual(headers);
    got.push({ data: Buffer.from(message.data).toString(), reply: message.reply || undefined, headers });
  });

  const sent = [];
  for (const size of [0, 16, 17, 2048, 2049, 400_000]) {
    for (const headers of [undefined, { traceparent: "00-a: b", baggage: "" }, { baggage: "größe=1" }]) {
      for (const reply of [undefined, "back"]) {
        transport.publishParts("to", [Buffer.from("a"), Buffer.from("b")], Buffer.alloc(size, "c"), reply, headers);
        sent.push({ data: `ab${"c".repeat(size)}`, reply, headers });
      }
    }
  }
  await connection.flush();
  expect(got).toEqual(sent);
});
