// A ts or js block is a whole program, and is compiled. It is also run if it needs nothing but itself.
// After the language, "fragment" marks an excerpt, which is only parsed, and "no-run" a program that would not end.
// A first line such as `// agents.ts` names the block, so that the page's other blocks can import "./agents.js".
// If the next block is marked "output", the program must print exactly that.
import { dirname, join } from "node:path";
import { startNats } from "lyceum/testing";
import { afterAll, beforeAll, expect, test } from "vitest";
import { startSink } from "../instrumentation/fixtures/sink.js";
import { startNode } from "../support/processes.js";
import { blocksOf, PAGES, read } from "./fixtures/pages.js";
import { createProject } from "./fixtures/project.js";

const EXTENSIONS = { ts: "ts", typescript: "ts", js: "js", javascript: "js" };

const blocks = PAGES.flatMap((page) =>
  blocksOf(read(page))
    .map((block, index, all) => ({ ...block, output: all[index + 1]?.marks.includes("output") && all[index + 1].code }))
    .filter(({ language }) => language in EXTENSIONS)
    .map((block) => {
      const name = /^\/\/ ([\w-]+)\.[jt]s\b/.exec(block.code)?.[1] ?? `line-${block.line}`;
      const stem = `${page.replace(/\W/g, "-")}/${name}`;
      return { ...block, place: `${page}:${block.line}`, stem, path: `${stem}.${EXTENSIONS[block.language]}` };
    }),
);
const fragments = blocks.filter(({ marks }) => marks.includes("fragment"));
const programs = blocks.filter((block) => !fragments.includes(block));
// One that names an address would reach out to it.
const runnable = programs.filter(
  ({ code, marks }) =>
    /embedded: true|localHandle|startNats/.test(code) && !/["'`]\w+:\/\//.test(code) && !marks.includes("no-run"),
);
const each = (list) => test.each(list.map((block) => [block.place, block]));

/** An excerpt is statements, or members of a class. */
const readingsOf = ({ stem, code }) => ({
  [`${stem}.statements.ts`]: `${code}\nexport {};`,
  [`${stem}.members.ts`]: `export class Excerpt {\n${code}\n}`,
});

const WRONG_CALL = { path: "wrong-call.ts", code: 'import { connect } from "lyceum";\nconnect({ embeded: true });' };
const WRONG_SYNTAX = { stem: "wrong-syntax", code: "add = action((n) => {" };

let project;
let server;
let errorsIn;
let syntaxErrorsIn;

beforeAll(async () => {
  project = createProject();
  server = await startNats();
  const excerpts = Object.assign({}, ...[...fragments, WRONG_SYNTAX].map(readingsOf));
  syntaxErrorsIn = project.compile(excerpts, { noCheck: true, noResolve: true, noEmit: true });
  errorsIn = project.compile(Object.fromEntries([...programs, WRONG_CALL].map(({ path, code }) => [path, code])));
});

afterAll(async () => {
  project?.remove();
  await server?.stop();
});

function syntaxErrorsOf(fragment) {
  const [asStatements, asMembers] = Object.keys(readingsOf(fragment)).map(syntaxErrorsIn);
  return asMembers.length === 0 ? [] : asStatements;
}

test("the checks find a misspelt option and an open brace", () => {
  expect(errorsIn(WRONG_CALL.path).join(), "A block's syntax error ends all type checks").toMatch(/embeded/);
  expect(syntaxErrorsOf(WRONG_SYNTAX)).not.toEqual([]);
});

test("no two programs of a page have one name", () => {
  expect(programs.filter(({ stem }, index) => programs.findIndex((other) => other.stem === stem) < index)).toEqual([]);
});

each(fragments)("%s parses", (_, fragment) => {
  expect(syntaxErrorsOf(fragment)).toEqual([]);
});

each(programs)("%s compiles", (_, { path }) => {
  expect(errorsIn(path)).toEqual([]);
});

each(runnable)(
  "%s runs",
  async (_, { stem, code, output }) => {
    const file = join(project.folder, "out", `${stem}.js`);
    const env = {
      NATS_URL: server.url,
      NATS_TOKEN: server.token,
      OTEL_EXPORTER_OTLP_ENDPOINT: (await startSink()).url,
    };
    const vitest = [join(project.folder, "node_modules/vitest/vitest.mjs"), "run", "--config", "vitest.config.js"];
    const isTest = /from "vitest"/.test(code);
    if (isTest) project.write(join("out", dirname(stem), "vitest.config.js"), vitestConfig(file));
    const run = await startNode(isTest ? vitest : [file], { env, cwd: dirname(file) }).ended;
    expect(run.code, run.stdout + run.stderr).toBe(0);
    if (output) expect(run.stdout).toBe(output);
  },
  120_000,
);

const vitestConfig = (file) => `export default ${JSON.stringify({ test: { include: [file] } })};`;
