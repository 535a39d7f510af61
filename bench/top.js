// Prints where CPU profiles spent their time, by each function's own share.
// Usage: node bench/top.js [--count 25] [--files] PROFILE...
import { readFileSync } from "node:fs";
import { parseArgs } from "node:util";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { count: { type: "string", default: "25" }, files: { type: "boolean" } },
});
if (positionals.length === 0 || !(Number(values.count) > 0)) {
  console.error("Usage: node bench/top.js [--count 25] [--files] PROFILE...");
  process.exit(2);
}

function label({ functionName, url, lineNumber }) {
  const name = functionName || "(anonymous)";
  if (!url) return name;
  const file = url.replace(/^.*\/(node_modules|dist)\/|^.*\/(?=bench\/)/, "");
  return values.files ? file : `${name}  ${file}:${lineNumber + 1}`;
}

for (const path of positionals) {
  const { nodes, samples } = JSON.parse(readFileSync(path, "utf8"));
  const labels = new Map(nodes.map((node) => [node.id, label(node.callFrame)]));
  const busy = samples.map((id) => labels.get(id)).filter((name) => name !== "(idle)");
  const counts = new Map();
  for (const name of busy) counts.set(name, (counts.get(name) ?? 0) + 1);
  console.log(`${path}: ${busy.length} busy samples of ${samples.length}`);
  for (const [name, count] of [...counts].sort((a, b) => b[1] - a[1]).slice(0, Number(values.count))) {
    console.log(`${((count / busy.length) * 100).toFixed(1).padStart(6)}%  ${name}`);
  }
  console.log();
}
