// The agents and the connection that Lyceum's contenders share.
import { Agent, action, connect, state } from "lyceum";
import { check } from "../harness/load.js";

/** The agent of every measure of small calls. */
export class Adder extends Agent {
  add = action((a, b) => a + b);

  count = action(async function* (items) {
    for (let n = 0; n < items; n++) yield n;
  });
}

/** An agent whose every call changes its state. */
export class Tally extends Agent {
  total = state(0);

  add = action((a, b) => {
    this.total.value += b;
    return a + b;
  });

  read = action(() => this.total.value);
}

/** Connects as a service would. Given a sink, it starts telemetry with nothing but that address. */
export async function start({ url, sink, namespace, limits }) {
  const telemetry = sink && (await import("lyceum/instrumentation")).startTelemetry({ endpoint: sink });
  const manager = await connect({ servers: url, namespace, limits });
  async function flush() {
    if (!telemetry) return;
    await telemetry.flush();
    check(JSON.stringify(telemetry.dropped()), JSON.stringify({ spans: 0, logs: 0, metrics: 0 }));
  }
  return { manager, flush };
}
