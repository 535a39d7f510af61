import { MockLanguageModelV4 } from "ai/test";

const wordsIn = (value) => JSON.stringify(value).match(/\w+/g).length;

/**
 * Stands in for a real model, with no key or network. It counts a word as a token. `decide` gets what the user said
 * last and what the tools have given since, and gives a text or `{ tool, input }`.
 */
export function scriptedModel(decide) {
  return new MockLanguageModelV4({
    modelId: "scripted",
    async doGenerate({ prompt }) {
      const [asked, ...since] = prompt.slice(prompt.findLastIndex(({ role }) => role === "user"));
      const results = since.filter(({ role }) => role === "tool").flatMap(({ content }) => content);
      const next = decide(
        asked.content[0].text,
        results.map(({ output }) => output.value),
      );
      const part = next.tool
        ? {
            type: "tool-call",
            toolCallId: `call_${prompt.length}`,
            toolName: next.tool,
            input: JSON.stringify(next.input),
          }
        : { type: "text", text: next };
      return {
        content: [part],
        finishReason: { unified: next.tool ? "tool-calls" : "stop" },
        usage: { inputTokens: { total: wordsIn(prompt) }, outputTokens: { total: wordsIn(next) } },
        warnings: [],
      };
    },
  });
}
