// One assistant for each conversation. Each answer is a durable task, and each call of the model or of a tool is a
// step of it. So after a deploy or a crash, the model is not asked again and no refund is paid twice.
import { generateText } from "ai";
import { Agent, state, task } from "lyceum";
import { toolsOf } from "lyceum/tools";
import { model } from "./model.js";

const NEEDS_APPROVAL = ["Payments_refund"];
const MAX_ROUNDS = 10;

export class Assistant extends Agent {
  /** The messages of each answer, by its task's id. A step that runs again then adds nothing. */
  turns = state({});
  tools = [];

  async onStart() {
    this.tools = await toolsOf([this.manager.handle("orders"), this.manager.handle("payments")]);
  }

  answer = task({ durable: true }, async (job, text) => {
    const earlier = await job.step("recall", () => Object.values(this.turns.value).flat());
    const turn = [{ role: "user", content: text }];
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const reply = await job.step("think", () => this.#think([...earlier, ...turn], job.signal), { retry: {} });
      turn.push(...reply.messages);
      if (reply.calls.length === 0) {
        await job.step("remember", () => {
          this.turns.value[job.id] = turn;
        });
        return reply.text;
      }
      for (const call of reply.calls) {
        const output = await this.#use(job, call, `${job.id}/${turn.length}`);
        const { toolCallId, toolName } = call;
        turn.push({ role: "tool", content: [{ type: "tool-result", toolCallId, toolName, output }] });
      }
    }
    throw new Error(`The model gave no answer in ${MAX_ROUNDS} rounds.`);
  });

  /** Asks the model once. Its tools have no `execute`, so it only says which it wants. */
  async #think(messages, abortSignal) {
    const tools = Object.fromEntries(this.tools.map(({ name, execute: _, ...tool }) => [name, tool]));
    const telemetry = { recordInputs: false, recordOutputs: false };
    const { text, toolCalls, responseMessages } = await generateText({
      model,
      messages,
      tools,
      abortSignal,
      telemetry,
    });
    // The `ai` package has already answered a call of a tool that does not exist.
    return { text, messages: responseMessages, calls: toolCalls.filter(({ invalid }) => !invalid) };
  }

  /** Runs one tool, if need be after an approval. A refusal and an error go back to the model. */
  async #use(job, { toolName, toolCallId, input }, id) {
    if (NEEDS_APPROVAL.includes(toolName) && (await job.ask({ tool: toolName, input })) !== true) {
      return { type: "error-text", value: "That was not approved." };
    }
    const tool = this.tools.find(({ name }) => name === toolName);
    return job
      .step(toolName, () => tool.execute(input, { id, toolCallId, signal: job.signal }))
      .then(
        (value) => ({ type: "json", value }),
        (error) => ({ type: "error-text", value: error.message }),
      );
  }
}
