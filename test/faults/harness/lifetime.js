// Makes sure that no process outlives the suite, and that no wait lasts for ever.
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";

/** Far beyond any recovery, also on a busy machine. Reaching it means that something hangs. */
const PATIENCE = 120_000;

const children = new Set();
process.once("exit", () => {
  for (const child of children) child.kill("SIGKILL");
});

/** Has a process end with this one at the latest. */
export function adopt(child) {
  children.add(child);
  return child.once("exit", () => children.delete(child));
}

/** Kills a process, and waits until it is gone. */
export async function end(child) {
  if (!children.has(child)) return;
  child.kill("SIGKILL");
  await once(child, "exit");
}

/** The promise's value, unless it hangs. */
export function eventually(what, promise) {
  let timer;
  const hung = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`Waited ${PATIENCE / 1000} s for ${what}.`)), PATIENCE);
  });
  return Promise.race([promise, hung]).finally(() => clearTimeout(timer));
}

/** The first truthy value of a condition. */
export async function until(what, condition) {
  let waiting = true;
  const poll = async () => {
    for (; waiting; await sleep(50)) {
      const value = await condition();
      if (value) return value;
    }
  };
  return eventually(what, poll()).finally(() => (waiting = false));
}
