// An LLM agent turns other agents' descriptions into tools for the `ai` package.
// Under `lyceum run`, the model's steps and the calls that its tools make are one trace.
import { generateText, jsonSchema, stepCountIs, tool } from "ai";
import { Agent, action, connect, currentCall } from "lyceum";
import { z } from "zod";
import { scriptedModel } from "./agents/scripted-model.js";

class Chemist extends Agent {
  static capabilities = ["tool"];

  molarMass = action({ description: "The molar mass of a formula of C, H and O", input: [z.string()] }, (formula) => {
    const masses = { C: 12, H: 1, O: 16 };
    return [...formula.matchAll(/([CHO])(\d*)/g)].reduce(
      (sum, [, atom, count]) => sum + masses[atom] * (count || 1),
      0,
    );
  });
}

/** A tool takes one object, so each argument of an action becomes a property: arg0, arg1 and so on. */
async function toolsOf(handle) {
  const { type, actions } = await handle.$describe();
  return actions
    .filter(({ kind, input }) => kind === "action" && input)
    .map(({ name, description, input }) => {
      const properties = Object.fromEntries(input.map((schema, index) => [`arg${index}`, schema]));
      const execute = (given) => handle.$call(name, ...Object.keys(properties).map((key) => given[key]));
      const inputSchema = jsonSchema({ type: "object", properties });
      return [`${type}_${name}`, tool({ description, inputSchema, execute })];
    });
}

class Assistant extends Agent {
  ask = action(async (prompt) => {
    const helpers = await this.manager.discover({ capabilities: ["tool"], online: true });
    const { text, steps } = await generateText({
      model: scriptedModel, // Any provider's model goes here.
      prompt,
      tools: Object.fromEntries((await Promise.all(helpers.map(toolsOf))).flat()),
      stopWhen: stepCountIs(5),
      abortSignal: currentCall().signal,
      experimental_telemetry: { isEnabled: true },
    });
    return { text, used: steps.flatMap(({ toolCalls }) => toolCalls.map(({ toolName }) => toolName)) };
  });
}

const manager = await connect({ embedded: true });
await manager.launch(Chemist);
const assistant = await manager.launch(Assistant);
console.log(await assistant.ask("What is the molar mass of C6H12O6?"));
await manager.close();

// Output:
// { text: 'It is 180 g/mol.', used: [ 'Chemist_molarMass' ] }
