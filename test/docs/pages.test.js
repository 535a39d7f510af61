import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { startLyceum, startNode } from "../support/processes.js";
import { anchorsOf, linksOf, PAGES, ROOT, read } from "./fixtures/pages.js";

function brokenLinks(page, markdown) {
  return linksOf(markdown).filter((link) => {
    const [path, anchor] = link.split("#").map(decodeURIComponent);
    const target = path ? join(dirname(page), path) : page;
    if (!existsSync(join(ROOT, target))) return true;
    return anchor !== undefined && target.endsWith(".md") && !anchorsOf(read(target)).includes(anchor);
  });
}

test("the check of links finds a missing page and a missing heading", () => {
  const markdown = "[a](cli.md#lyceum-ps), [b](cli.md#nothing), ![c](none.png), `[d](code)`, [e](https://example.com)";
  expect(brokenLinks("docs/reference/page.md", markdown)).toEqual(["cli.md#nothing", "none.png"]);
});

test.each(PAGES)("the links of %s lead somewhere", (page) => {
  expect(brokenLinks(page, read(page))).toEqual([]);
});

test("the index of the manual lists every page", () => {
  const listed = linksOf(read("docs/README.md")).map((link) => join("docs", link));
  const pages = PAGES.filter((page) => /^docs\/.+\//.test(page));
  expect(pages.filter((page) => !listed.includes(page))).toEqual([]);
});

test("the committed report of the public API is current", async () => {
  const { code, stderr } = await startNode([join(ROOT, "scripts/api-report.js"), "--check"]).ended;
  expect(code, stderr).toBe(0);
});

test("docs/reference/cli.md has a section for every command, with the flags of its --help and no others", async () => {
  const help = async (...args) => (await startLyceum([...args, "--help"]).ended).stdout;
  const flagsIn = (text) => new Set(text.match(/(?<![\w-])--[a-z][\w-]*/g));
  const commands = [...(await help()).matchAll(/^ {2}(\w+) {2,}/gm)].map(([, name]) => name);
  const sections = read("docs/reference/cli.md").split(/^## /m);
  const shared = flagsIn(sections.find((section) => section.startsWith("Connecting")));
  expect(commands).toContain("ps");

  for (const command of commands) {
    const section = sections.find((each) => each.startsWith(`lyceum ${command}\n`));
    const usage = await help(command);
    expect.soft(section, `the section on lyceum ${command}`).toBeDefined();
    expect.soft(usage, `lyceum ${command} --help`).toContain(`lyceum ${command}`);
    const [offered, documented] = [flagsIn(usage), flagsIn(section ?? "")];
    const missing = [...offered].filter((flag) => !documented.has(flag) && !shared.has(flag));
    const unknown = [...documented].filter((flag) => !offered.has(flag));
    expect.soft({ command, missing, unknown }).toEqual({ command, missing: [], unknown: [] });
  }
});
