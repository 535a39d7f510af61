// With `restart`, an agent that dies is started again under the same id, until its budget is used up.
// The crashes are logged to stderr.
import { connect } from "lyceum";
import { Probe } from "./agents/probe.js";

const manager = await connect({ embedded: true });
const probe = await manager.launch(Probe, { executor: "process", restart: { max: 1, within: 60_000, backoff: 50 } });
const before = await probe.where();

// The call that was running may or may not have had its effect, so it fails. Later calls wait for the new process.
await probe.crash().catch((error) => console.log(error.code));
console.log("a new process:", (await probe.where()).pid !== before.pid);

await probe.crash().catch((error) => console.log(error.code));
const [{ reason }] = await manager.wait([probe]);
console.log("it ended as", reason);
await manager.close();

// Output:
// AGENT_LOST
// a new process: true
// AGENT_LOST
// it ended as lost
