// Moleculer over NATS. It opens no port, and finds its peer through the same server.
import { connect } from "@nats-io/transport-node";
import moleculer from "moleculer";
import { callerOf } from "../../harness/load.js";

/** Its own transporter on the NATS client that the others use, in place of that client's older release. */
class SharedClient extends moleculer.Transporters.NATS {
  async connect() {
    this.client = await connect({ servers: this.opts.url });
    return this.onConnected();
  }
}

function makeBroker(nodeID, { url, sink }) {
  const exporter = { type: "Zipkin", options: { baseURL: sink, interval: 1 } };
  const broker = new moleculer.ServiceBroker({
    nodeID,
    namespace: sink ? "traced" : "plain",
    transporter: new SharedClient({ url }),
    logger: false,
    tracing: sink ? { enabled: true, exporter } : { enabled: false },
  });
  // The exporter does not tell when its request is done; the harness waits for the spans at the sink.
  return { broker, flush: () => broker.tracer.exporter?.[0].flush() };
}

export async function agent(options) {
  const { broker, flush } = makeBroker("agent", options);
  broker.createService({ name: "adder", actions: { add: ({ params }) => params.a + params.b } });
  await broker.start();
  return { flush };
}

export async function caller(options) {
  const { broker, flush } = makeBroker("caller", options);
  await broker.start();
  await broker.waitForServices("adder", 60_000, 50);
  return { ...callerOf((a) => broker.call("adder.add", { a, b: 1 })), flush };
}
