// The same class runs in this thread, in a worker thread or in a child process. Its handle works the same.
import { connect } from "lyceum";
import { Probe } from "./agents/probe.js";

const manager = await connect({ embedded: true });
for (const executor of ["inline", "thread", "process"]) {
  const probe = await manager.launch(Probe, { executor });
  const { pid, isMainThread } = await probe.where();
  console.log(executor, { sameProcess: pid === process.pid, isMainThread });
}
await manager.close();

// Output:
// inline { sameProcess: true, isMainThread: true }
// thread { sameProcess: true, isMainThread: false }
// process { sameProcess: false, isMainThread: true }
