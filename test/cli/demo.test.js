import { expect, test } from "vitest";
import { scratchFolder, startLyceum } from "../support/processes.js";

test("with no files it surveys the package's docs from any folder, across three processes", async () => {
  const { code, stdout, stderr } = await startLyceum(["demo"], { cwd: scratchFolder() }).ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout).toMatch(/^README\.md +\d+/m);
  expect(stdout).toMatch(/^docs.guides.operations.backends\.md +\d+ +\d+ .*jaeger/m);
  expect(stdout).toMatch(/3 processes.*Coordinator\/survey.*Reader\/read.*Indexer\/closestPair/s);
  expect(stdout.split("\n").length).toBeLessThan(40);
});

test("files are measured alike however they were saved, and those that can't be read are failed calls", async () => {
  const text = "# Café\n\nThe café roasts beans.\nGood [beans](https://example.com/a)!\n\n```js\nnot.prose();\n```\n";
  const utf16 = Buffer.from(`\uFEFF${text}`, "utf16le");
  const readable = {
    "plain.md": text,
    "windows.md": `\uFEFF${text.replaceAll("\n", "\r\n")}`,
    "decomposed.md": text.normalize("NFD"),
    "coloured.md": text.replace("roasts", "\x1b[31mroasts\x1b[0m"),
    "little.md": utf16,
    "big.md": Buffer.from(utf16).swap16(),
  };
  const files = { ...readable, "-empty.md": "", "latin.md": Buffer.from(text, "latin1"), "image.png": Buffer.alloc(9) };
  const args = ["demo", "--json", "--", "missing.md", ".", ...Object.keys(files)];
  const { code, stdout, stderr } = await startLyceum(args, { cwd: scratchFolder(files) }).ended;

  expect(code).toBe(1);
  const rows = stderr.split("\n").map((line) => line.replace(/ +/g, " "));
  for (const name of Object.keys(readable)) expect(rows).toContain(`${name} 7 3 café, beans, roasts, good`);
  expect(rows).toContain("-empty.md 0 0");
  expect(stderr).toMatch(/Most alike: .* \(cosine 1\.00\)/);

  const { spans, processes } = JSON.parse(stdout).traces.find(({ name }) => name === "Coordinator/survey");
  expect(new Set(processes.map(({ pid }) => pid)).size).toBe(3);
  expect(spans[0].status).toBe("ok");
  const failed = spans.filter(({ kind, status }) => kind === "client" && status === "error");
  expect(failed.map(({ error }) => error.message).sort()).toEqual([
    expect.stringContaining(". is not a regular file"),
    expect.stringMatching(/ENOENT.*missing\.md/),
    expect.stringContaining("image.png holds NUL bytes"),
    expect.stringContaining("latin.md is not UTF-8 text"),
  ]);
});
