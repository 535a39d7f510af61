// One large value as bare chunks over core NATS, gathered into one buffer.
import { connect } from "@nats-io/transport-node";
import { payloadHolder, timed } from "../harness/payload.js";

const CHUNK = 512 * 1024;
/** Chunks sent ahead of their receipts. With no bound the server would cut off a receiver that falls behind. */
const WINDOW = 16;

const { held, commands } = payloadHolder();

/** Receives values as `me`, and gives the function that sends the held one to `peer`. */
async function join(nc, root, me, peer, onValue) {
  let filled;
  let onReceipt;
  nc.subscribe(`${root}.${me}.data.*`, {
    callback(_, { subject, data }) {
      if (filled === undefined) {
        held.value = Buffer.allocUnsafe(Number(subject.split(".").at(-1)));
        filled = 0;
      }
      held.value.set(data, filled);
      filled += data.length;
      nc.publish(`${root}.${peer}.receipt`);
      if (filled < held.value.length) return;
      filled = undefined;
      onValue?.();
    },
  });
  nc.subscribe(`${root}.${me}.receipt`, { callback: () => onReceipt() });
  await nc.flush();
  return () =>
    new Promise((resolve) => {
      const { value } = held;
      const chunks = Math.ceil(value.length / CHUNK);
      let sent = 0;
      let received = 0;
      const sendNext = () => {
        if (sent < chunks)
          nc.publish(`${root}.${peer}.data.${value.length}`, value.subarray(sent * CHUNK, ++sent * CHUNK));
      };
      onReceipt = () => (++received === chunks ? resolve() : sendNext());
      for (let n = 0; n < WINDOW; n++) sendNext();
    });
}

export async function agent({ url, namespace: root = "chunks" }) {
  const nc = await connect({ servers: url });
  const send = await join(nc, root, "agent", "caller");
  nc.subscribe(`${root}.get`, { callback: () => void send() });
  await nc.flush();
  return commands;
}

export async function caller({ url, namespace: root = "chunks" }) {
  const nc = await connect({ servers: url });
  let arrived;
  const send = await join(nc, root, "caller", "agent", () => arrived());
  const get = () =>
    new Promise((resolve) => {
      arrived = resolve;
      nc.publish(`${root}.get`);
    });
  return { ...commands, put: () => timed(send), get: () => timed(get) };
}
