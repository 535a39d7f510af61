// Naylence through its sentinel, with its own open, in-memory, at-most-once profiles and no telemetry.
import { Agent, BaseAgent, CLIENT_CONFIG, NODE_CONFIG, SENTINEL_CONFIG } from "@naylence/agent-sdk";
import { operation, withFabric } from "@naylence/runtime";
import { callerOf } from "../../harness/load.js";

const ADDRESS = "adder@fame.fabric";

/** A plain operation, which costs less than one of its tasks. */
class Adder extends BaseAgent {
  async add({ a, b }) {
    return a + b;
  }
}
operation(Adder.prototype, "add", Object.getOwnPropertyDescriptor(Adder.prototype, "add"));

/** Gives what `work` gives, and keeps the fabric open until the process ends. */
function inFabric(config, node, work) {
  // Each role gives an `id`, since the default is the same for every process here.
  const rootConfig = { ...config, node: { ...config.node, ...node } };
  return new Promise((resolve, reject) => {
    withFabric({ rootConfig }, async (fabric) => {
      resolve(await work(fabric));
      await new Promise(() => {});
    }).catch(reject);
  });
}

/** Its own listeners would bind every interface. */
export function sentinel({ port }) {
  const listeners = [{ type: "WebSocketListener", host: "127.0.0.1", port }];
  return inFabric(SENTINEL_CONFIG, { id: "sentinel", listeners }, () => {});
}

export function agent() {
  return inFabric(NODE_CONFIG, { id: "agent" }, async (fabric) => void (await fabric.serve(new Adder(), ADDRESS)));
}

export function caller() {
  return inFabric(CLIENT_CONFIG, { id: "caller" }, (fabric) => {
    const adder = Agent.remoteByAddress(ADDRESS, { fabric });
    return callerOf((a) => adder.add({ a, b: 1 }));
  });
}
