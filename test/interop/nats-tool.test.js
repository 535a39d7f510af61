import { execFile } from "node:child_process";
import { delimiter, dirname } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { blocksOf, read } from "../docs/fixtures/pages.js";
import { Counter } from "../fixtures/agents.js";
import { goTool } from "../support/go-tools.js";
import { scratchFolder } from "../support/processes.js";
import { useWorld } from "../support/world.js";

const world = useWorld();

test("the nats commands of docs/internals/protocol.md print what the page shows", async () => {
  const manager = await world.connect({ namespace: "default" });
  await manager.launch(Counter, { id: "counter" });
  const env = {
    PATH: `${dirname(await goTool("nats"))}${delimiter}${process.env.PATH}`,
    // An empty home holds none of the user's contexts.
    HOME: scratchFolder(),
    NATS_URL: world.server.url,
    NATS_TOKEN: world.server.token,
    NATS_TIMEOUT: "60s",
  };
  const blocks = blocksOf(read("docs/internals/protocol.md"));
  const commands = blocks.filter(({ language }) => language === "sh");
  expect(commands).toHaveLength(2);
  for (const command of commands) {
    const { stdout } = await promisify(execFile)("sh", ["-c", command.code], { env });
    expect(stdout.trim()).toBe(blocks[blocks.indexOf(command) + 1].code.trim());
  }
});
