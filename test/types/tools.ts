// Tools, with the `ai` package. Checked by the compiler against the built declarations, and never run.
import { generateText, jsonSchema, tool } from "ai";
import { Agent, action, type Manager } from "lyceum";
import { type Tool, toolsOf } from "lyceum/tools";
import { expectTypeOf } from "vitest";

declare const manager: Manager;

class Chemist extends Agent {
  weigh = action((formula: string) => formula.length);
}

const chemist = await manager.launch(Chemist);
const tools = await toolsOf(chemist, { onQuestion: async (question, { taskId }) => [question, taskId] });
expectTypeOf(tools).toEqualTypeOf<Tool[]>();

await toolsOf([chemist, manager.get(Chemist, "key"), manager.handle("id"), manager.launch(Chemist)]);
await toolsOf({ lab: chemist, pool: manager.find({ type: "Chemist" }) });
await toolsOf(manager.discover({ capabilities: ["tool"] }));
// @ts-expect-error An id is no handle.
await toolsOf("chemist");

await generateText({ model: "any", prompt: "", tools: Object.fromEntries(tools.map((each) => [each.name, each])) });

tools.map(({ description, inputSchema, execute }) =>
  tool({
    description,
    inputSchema: jsonSchema(inputSchema),
    execute: (input, { abortSignal }) => execute(input, { signal: abortSignal }),
  }),
);
