import { expect, test } from "vitest";
import { startNode } from "../support/processes.js";

const signals = new URL("../../dist/cli/signals.js", import.meta.url).href;

test("a signal's quick repeat, as from npx, is not a second signal, but a later one is", async () => {
  const program = `
    import { setTimeout } from "node:timers/promises";
    import { stopRequested } from ${JSON.stringify(signals)};
    setInterval(() => {}, 1000);
    const stopped = stopRequested();
    process.kill(process.pid, "SIGINT");
    await stopped;
    process.kill(process.pid, "SIGINT");
    await setTimeout(600);
    console.log("still stopping");
    process.kill(process.pid, "SIGINT");`;
  const ending = await startNode(["--input-type=module", "-e", program]).ended;
  expect(ending).toMatchObject({ signal: "SIGINT", stdout: "still stopping\n" });
});
