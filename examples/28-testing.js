// `lyceum/testing` has a handle that needs no server, a real server for a test, and telemetry kept in memory.
import { Agent, action, connect } from "lyceum";
import { captureTelemetry, localHandle, startNats } from "lyceum/testing";

class Scale extends Agent {
  weigh = action((grams) => {
    if (grams > 500) this.log.warn("overweight", { grams });
    return Math.min(grams, 500);
  });
}

console.log(await localHandle(new Scale()).weigh(20));

const telemetry = captureTelemetry({ logLevel: "warn" });
const server = await startNats();
const manager = await connect({ ...server.options, namespace: "scale-test" });
const scale = await manager.launch(Scale);
telemetry.reset();

await scale.weigh(900);
console.log(telemetry.spans().map(({ name }) => name));
console.log(telemetry.logs().map(({ body, attributes }) => `${body}: ${attributes.grams}`));

await manager.close();
await Promise.all([server.stop(), telemetry.stop()]);

// Output:
// 20
// [ 'Scale/weigh', 'Scale/weigh' ]
// [ 'overweight: 900' ]
