// An agent gives a model other agents as its tools, with `toolsOf` and the `ai` package.
// Under `lyceum run`, the model's steps, their tokens and the calls that its tools make are one timeline.
import { OpenTelemetry } from "@ai-sdk/otel";
import { generateText, isStepCount, registerTelemetry } from "ai";
import { Agent, action, connect, currentCall } from "lyceum";
import { toolsOf } from "lyceum/tools";
import { z } from "zod";
import { scriptedModel } from "./agents/scripted-model.js";

registerTelemetry(new OpenTelemetry());

// Any provider's model goes here.
const model = scriptedModel((question, [mass]) =>
  mass ? `It is ${mass} g/mol.` : { tool: "Chemist_molarMass", input: { formula: question.match(/\w+(?=\?)/)[0] } },
);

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

class Assistant extends Agent {
  ask = action(async (prompt) => {
    const tools = await toolsOf(this.manager.discover({ capabilities: ["tool"], online: true }));
    const { text, steps } = await generateText({
      model,
      prompt,
      tools: Object.fromEntries(tools.map((tool) => [tool.name, tool])),
      stopWhen: isStepCount(5),
      abortSignal: currentCall().signal,
      telemetry: { recordInputs: false, recordOutputs: false },
    });
    for (const { toolName, input } of steps.flatMap(({ toolCalls }) => toolCalls)) console.log(toolName, input);
    return text;
  });
}

const manager = await connect({ embedded: true });
await manager.launch(Chemist);
const assistant = await manager.launch(Assistant);
console.log(await assistant.ask("What is the molar mass of C6H12O6?"));
await manager.close();

// Output:
// Chemist_molarMass { formula: 'C6H12O6' }
// It is 180 g/mol.
