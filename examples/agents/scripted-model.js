import { MockLanguageModelV3 } from "ai/test";

const usage = { inputTokens: { total: 0 }, outputTokens: { total: 0 } };

/** Stands in for a real model, with no key or network: it calls one tool, then repeats what the tool gave. */
export const scriptedModel = new MockLanguageModelV3({
  async doGenerate({ prompt, tools }) {
    const { role, content } = prompt.at(-1);
    const step = (part, unified) => ({ content: [part], finishReason: { unified }, usage, warnings: [] });
    if (role === "tool") return step({ type: "text", text: `It is ${content[0].output.value} g/mol.` }, "stop");
    const { name } = tools.find(({ description }) => description.includes("molar mass"));
    const input = JSON.stringify({ arg0: content[0].text.match(/\b(?:[CHO]\d*)+\b/)[0] });
    return step({ type: "tool-call", toolCallId: "1", toolName: name, input }, "tool-calls");
  },
});
