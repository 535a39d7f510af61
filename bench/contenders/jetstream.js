// Bare JetStream on file storage, as Lyceum's streams are. Only the caller works.
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { drive } from "../harness/load.js";

export function agent() {}

export async function caller({ url }) {
  const manager = await jetstreamManager(await connect({ servers: url, noAsyncTraces: true }), { timeout: 60_000 });
  const js = manager.jetstream();

  /** In a new stream the message `n` is acknowledged as number `n + 1`, which is what `drive` checks. */
  async function fill(config, publish, load) {
    await manager.streams.add({ name: "BARE", subjects: ["bare.>"], ...config });
    const result = await drive(async (n) => (await publish(n)).seq, load);
    await manager.streams.delete("BARE");
    return result;
  }
  const body = (n) => JSON.stringify({ a: n, b: 1 });
  return {
    publishes: (load) => fill({}, (n) => js.publish("bare.log", body(n)), load),
    // A KV bucket is such a stream, and a KV create is such a publish.
    creates: (load) =>
      fill(
        { max_msgs_per_subject: 1, discard: "new", allow_direct: true, allow_rollup_hdrs: true },
        (n) => js.publish(`bare.key.${n}`, body(n), { expect: { lastSubjectSequence: 0 } }),
        load,
      ),
  };
}
