import { readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { scratchFolder, startLyceum, startNode } from "../support/processes.js";
import { linksOf, ROOT, read } from "./fixtures/pages.js";

const EXAMPLES = readdirSync(join(ROOT, "examples")).filter((name) => /^\d+-.*\.js$/.test(name));
/** These show a host or a crash, and so have something to log. */
const LOGGING = /pool|restarts|durable|chat/;

/** The trace that begins with this span, from a run under `lyceum run`. */
async function traceOf(name, example, ...args) {
  const { stdout } = await startLyceum(["run", "--json", join(ROOT, "examples", example), ...args]).ended;
  const { traces } = JSON.parse(stdout);
  const trace = traces.find(({ spans }) => spans[0].name === name);
  return { ...trace, others: traces.filter((each) => each !== trace) };
}

test.each([...EXAMPLES, "chat/main.js", "assistant/main.js"])(
  "%s prints what it says that it prints",
  async (name) => {
    const [, output] = read(`examples/${name}`).split("// Output:\n");
    const { code, stdout, stderr } = await startNode([join(ROOT, "examples", name)]).ended;
    expect({ code, stdout }, stderr).toEqual({ code: 0, stdout: output.replace(/^\/\/ ?/gm, "") });
    if (name === "21-state.js") expect(stderr).toMatch(/^lyceum warn .*TallyBySpecies takes over .* a Tally .*\n$/);
    else if (!LOGGING.test(name)) expect(stderr).toBe("");
  },
  120_000,
);

test("the table of examples lists each one, in order", () => {
  expect(linksOf(read("examples/README.md")).filter((link) => /^\d/.test(link))).toEqual(EXAMPLES);
});

test("a model's steps and the calls of its tools are in the trace of the call that asked", async () => {
  const example = EXAMPLES.find((name) => name.includes("llm"));
  const { spans, others } = await traceOf("Assistant/ask", example);
  const lineage = (span) => (span ? [...lineage(spans.find(({ id }) => id === span.parentId)), span.name] : []);
  expect(lineage(spans.findLast(({ name }) => name === "Chemist/molarMass"))).toEqual([
    "Assistant/ask",
    "Assistant/ask",
    "invoke_agent scripted",
    "step 1",
    "execute_tool Chemist_molarMass",
    "Chemist/molarMass",
    "Chemist/molarMass",
  ]);
  expect(spans.filter(({ name }) => name === "chat scripted")).toHaveLength(2);
  expect(others.flatMap((trace) => trace.spans).filter(({ name }) => name.includes("scripted"))).toEqual([]);
  expect(JSON.stringify(spans)).not.toContain("C6H12O6");
});

test("the assistant's answer is one timeline with its tokens, across an approval and a change of host", async () => {
  const { code, stdout } = await startLyceum(["run", join(ROOT, "examples/assistant/main.js")]).ended;
  const timelines = stdout.split(/^(?=[●✗] )/m).filter((text) => /^. Assistant\/answer/.test(text));
  expect({ code, timelines: timelines.length }).toEqual({ code: 0, timelines: 3 });
  const [approved, , failed] = timelines;
  expect(approved.match(/task Assistant\S+|chat scripted|execute_tool \w+|input-required|completed/g)).toEqual([
    ...["task Assistant/answer", "chat scripted", "execute_tool Orders_find", "chat scripted", "input-required"],
    ...["task Assistant/answer", "execute_tool Payments_refund", "chat scripted", "completed"],
  ]);
  const calls = [...approved.matchAll(/chat scripted.*\n.*scripted · (\d+) tokens in, (\d+) out/g)];
  const [input, output] = [1, 2].map((column) => calls.reduce((sum, call) => sum + Number(call[column]), 0));
  expect(approved).toContain(`${input} tokens in, ${output} out, all by Assistant/first`);
  expect(failed.match(/thrown at shop\.js/g)).toHaveLength(1);
});

describe("the shop of docs/guides/operations/diagnosing.md", () => {
  const shop = join(ROOT, "examples/diagnosing/shop.js");

  test("shows its slow call's time in the queue", async () => {
    const { code, stdout } = await startLyceum(["run", shop, "slow"]).ended;
    expect(code).toBe(0);
    expect(stdout.match(/ in the queue/g)).toHaveLength(2);
  });

  test("shows its failed call's error with the log record beside it", async () => {
    const { code, stdout } = await startLyceum(["run", shop, "failed"]).ended;
    expect(code).toBe(1);
    expect(stdout).toMatch(
      /✗ Stock\/reserve.*\n.*RangeError: No such item: Flask\n.*thrown at shop\.js:12\n.*item=Flask found=false/,
    );
  });

  test("shows its hung call in a mailbox, and finishes once that agent is served", async () => {
    const env = { TMPDIR: scratchFolder() };
    const attach = ["--attach", "shop.js"];
    const program = startLyceum(["run", shop, "hung"], { env });
    const calls = async () => (await startLyceum(["calls", ...attach], { env }).ended).stdout;
    await expect.poll(calls).toMatch(/Shop\/order .*\n└─ Payments\/charge +payments +mailbox \(offline\)/);
    startLyceum(["serve", join(shop, "../payments.js"), "--agent", "Payments", "--id", "payments", ...attach], { env });
    expect(await program.ended).toMatchObject({ code: 0, stdout: expect.stringContaining("paid 12") });
  });
});
