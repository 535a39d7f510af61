// A timeout or an abort reaches the running action, and every call that it has made.
import { once } from "node:events";
import { Agent, action, connect, currentCall } from "lyceum";

const cancel = new AbortController();

class Incubator extends Agent {
  grow = action(async () => {
    const { signal } = currentCall();
    cancel.abort(); // Stands for a user who changes their mind while this runs.
    await once(signal, "abort");
    console.log("the incubator saw", signal.reason.code);
    this.shutdown();
  });
}

class Lab extends Agent {
  experiment = action((incubator) => incubator.grow());
}

const manager = await connect({ embedded: true });
const incubator = await manager.launch(Incubator);
const lab = await manager.launch(Lab);

const patient = lab.$with({ signal: cancel.signal, timeout: 60_000 });
await patient.experiment(incubator).catch((error) => console.log("the caller saw", error.code));
await manager.wait([incubator]);
await manager.close();

// Output:
// the caller saw CANCELLED
// the incubator saw CANCELLED
