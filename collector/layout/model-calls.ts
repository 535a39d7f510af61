// Recognises the spans of calls to language models, and adds up their tokens.
import type { Trace, TraceSpan } from "../model.js";

// The names of OpenTelemetry's GenAI conventions come first. Then come their earlier names, those of the `ai` package,
// and those of OpenInference.
const MODEL = ["gen_ai.response.model", "gen_ai.request.model", "ai.model.id", "llm.model_name"];
const INPUT = [
  "gen_ai.usage.input_tokens",
  "gen_ai.usage.prompt_tokens",
  "ai.usage.inputTokens",
  "ai.usage.promptTokens",
  "ai.usage.tokens",
  "llm.token_count.prompt",
];
const OUTPUT = [
  "gen_ai.usage.output_tokens",
  "gen_ai.usage.completion_tokens",
  "ai.usage.outputTokens",
  "ai.usage.completionTokens",
  "llm.token_count.completion",
];

type Attributed = Pick<TraceSpan, "attributes">;

interface Tokens {
  input: number;
  output: number;
}

function firstOf({ attributes }: Attributed, keys: string[]) {
  // A log folder writes the dots of a name as underscores.
  return keys.map((key) => attributes[key] ?? attributes[key.replaceAll(".", "_")]).find((value) => value != null);
}

function tokensOf(span: Attributed): Tokens | undefined {
  const [input, output] = [INPUT, OUTPUT].map((keys) => Math.max(0, Number(firstOf(span, keys))) || 0);
  return input || output ? { input: input ?? 0, output: output ?? 0 } : undefined;
}

function tokenText({ input, output }: Tokens): string {
  return `${input.toLocaleString("en-US")} tokens in, ${output.toLocaleString("en-US")} out`;
}

/** The model that a row called and the tokens that it used, as far as its spans say. */
export function modelRemarks(row: { span: Attributed; server?: Attributed | undefined }): string[] {
  const span = { attributes: { ...row.server?.attributes, ...row.span.attributes } };
  const [model, tokens] = [firstOf(span, MODEL), tokensOf(span)];
  return [...(typeof model === "string" && model ? [model] : []), ...(tokens ? [tokenText(tokens)] : [])];
}

/** A model's tool, or an agent that it calls, may use a model too. Those tokens are no part of the outer span's. */
function isToolOrCall(span: TraceSpan): boolean {
  const operation = firstOf(span, ["gen_ai.operation.name", "ai.operationId", "openinference.span.kind"]);
  return ["execute_tool", "ai.toolCall", "TOOL"].includes(operation as string) || "lyceum.call.id" in span.attributes;
}

/** The tokens of a trace in words: the total, then each agent's share, largest first. It is empty if there are none. */
export function tokenTotals({ spans }: Trace): string[] {
  // Parents come before their children, so each span can take its agent from its parent.
  const agents = new Map<string | undefined, string | undefined>();
  for (const { id, parentId, kind, attributes } of spans) {
    // A caller's span names the agent that it called, and not the one that it ran in.
    const own = kind !== "client" && kind !== "producer" && attributes["lyceum.agent.id"];
    agents.set(id, typeof own === "string" ? own : agents.get(parentId));
  }
  const total = { input: 0, output: 0 };
  const shares = new Map<string | undefined, Tokens>();
  // A library's outer span often repeats the sum of the calls below it, so only the innermost spans count.
  const countedBelow = new Set<string | undefined>();
  for (const span of spans.toReversed()) {
    const tokens = countedBelow.has(span.id) ? undefined : tokensOf(span);
    if ((tokens || countedBelow.has(span.id)) && !isToolOrCall(span)) countedBelow.add(span.parentId);
    if (!tokens) continue;
    const share = shares.get(agents.get(span.id)) ?? { input: 0, output: 0 };
    shares.set(agents.get(span.id), share);
    for (const sum of [share, total]) {
      sum.input += tokens.input;
      sum.output += tokens.output;
    }
  }
  if (shares.size === 0) return [];
  const ranked = [...shares].sort(([, a], [, b]) => b.input + b.output - a.input - a.output);
  if (shares.size === 1) return [`${tokenText(total)}${ranked[0]?.[0] ? `, all by ${ranked[0][0]}` : ""}`];
  return [tokenText(total), ...ranked.map(([agent, tokens]) => `${agent ?? "outside agents"}: ${tokenText(tokens)}`)];
}
