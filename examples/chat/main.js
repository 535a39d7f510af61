// A chat service on two hosts. Both are killed midway and started again, and nothing is lost.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { connect } from "lyceum";
import { startNats } from "lyceum/testing";
import { createFront } from "./front.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const server = await startNats();

/** Nothing has to wait for a host to be ready: calls do that by themselves. */
function startHost() {
  const env = { ...process.env, NATS_URL: server.url, NATS_TOKEN: server.token };
  const command = [here("../../dist/cli/main.js"), "serve", here("chat.js"), "--keyed", "Chat"];
  const host = spawn(process.execPath, command, { env, stdio: "inherit" });
  process.once("exit", () => host.kill());
  return host;
}

const stopAll = (hosts, signal) => Promise.all(hosts.map((host) => host.kill(signal) && once(host, "exit")));

const manager = await connect(server.options);
const front = createFront(manager).listen(0, "127.0.0.1");
await once(front, "listening");

async function http(path, body) {
  const options = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(`http://127.0.0.1:${front.address().port}${path}`, options);
  if (!response.ok) throw new Error(`${path}: ${await response.text()}`);
  return response.json();
}

async function until(condition) {
  while (!(await condition())) await sleep(100);
}

const first = [startHost(), startHost()];
await http("/users/first/messages", { text: "My parcel is broken." });
await http("/users/second/messages", { text: "Hello." });
const refund = await http("/users/first/refunds", { amount: 20 });
await until(async () => (await http(`/refunds/${refund}/state`)) === "input-required");
await http("/users/third/reminders", { text: "Rate your order.", after: 1000 });

await stopAll(first, "SIGKILL");
console.log("Both hosts are dead. The refund is", await http(`/refunds/${refund}/state`));
await http(`/refunds/${refund}/approval`, { approved: true });
const unanswered = http("/users/second/messages", { text: "Is anyone there?" });

const second = [startHost(), startHost()];
await unanswered;
await until(async () => (await http(`/refunds/${refund}/state`)) === "completed");
await until(async () => (await http("/users/third/messages")).length > 0);
for (const user of ["first", "second", "third"]) {
  console.log(`${user}: ${(await http(`/users/${user}/messages`)).join(" | ")}`);
}

front.close();
await stopAll(second, "SIGTERM");
await manager.close();
await server.stop();

// Output:
// Both hosts are dead. The refund is input-required
// first: My parcel is broken. | A refund of 20 waits for approval. | The refund was paid.
// second: Hello. | Is anyone there?
// third: Reminder: Rate your order.
