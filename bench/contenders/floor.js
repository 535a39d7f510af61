// The least that a call over NATS can cost: a publish with an own reply inbox, JSON and no headers.
import { connect, createInbox } from "@nats-io/transport-node";
import { callerOf } from "../harness/load.js";

export async function agent({ url }) {
  const nc = await connect({ servers: url });
  nc.subscribe("floor.add", {
    callback(_, message) {
      const { id, a, b } = message.json();
      nc.publish(message.reply, JSON.stringify({ id, sum: a + b }));
    },
  });
  await nc.flush();
}

export async function caller({ url }) {
  const nc = await connect({ servers: url });
  const options = { reply: createInbox() };
  const waiting = new Map();
  let next = 0;
  nc.subscribe(options.reply, {
    callback(_, message) {
      const { id, sum } = message.json();
      waiting.get(id)(sum);
      waiting.delete(id);
    },
  });
  return callerOf(
    (a) =>
      new Promise((resolve) => {
        const id = next++;
        waiting.set(id, resolve);
        nc.publish("floor.add", JSON.stringify({ id, a, b: 1 }), options);
      }),
  );
}
