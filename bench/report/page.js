// Writes measured figures into the manual.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { drawChart } from "./chart.js";
import { figureTable, headlineTable, machineText, targetTable } from "./tables.js";

const PERFORMANCE = new URL("../../docs/reference/performance.md", import.meta.url);
const METHOD = new URL("../../docs/internals/benchmark.md", import.meta.url);
const CHART = new URL("../../docs/images/performance.svg", import.meta.url);
/** The published figures by group, so that writing one group keeps the others. */
const RECORD = new URL("../published.jsonl", import.meta.url);

function recorded() {
  const lines = existsSync(RECORD) ? readFileSync(RECORD, "utf8").trim().split("\n") : [];
  return lines.map((line) => JSON.parse(line)).filter((entry) => entry.version === 1);
}

/** Names the groups that share each description, unless all do. */
function described(entries, describe) {
  const groups = new Map();
  for (const entry of entries) {
    const words = describe(entry);
    groups.set(words, [...(groups.get(words) ?? []), `\`${entry.group}\``]);
  }
  return [...groups].map(([words, names]) => (groups.size > 1 ? `${words} (${names.join(", ")})` : words));
}

/** Says when and where each group was measured. A machine counts as the same with more peers installed. */
function provenance(entries) {
  const machines = entries.map(({ machine }) => machineText(machine)).sort((a, b) => b.length - a.length);
  const fullest = (machine) => machines.find((text) => text.startsWith(machineText(machine).slice(0, -1)));
  return described(entries, ({ date, machine }) => `Measured ${date} on ${fullest(machine)}`);
}

/** Says how many rounds the timed groups had, and how much of the machine's time its host took in the worst. */
function timing(entries) {
  const timed = entries.filter(({ group }) => group !== "soak");
  if (timed.length === 0) return [];
  const rounds = `Rounds: ${described(timed, (entry) => String(entry.rounds)).join("; ")}.`;
  const most = Math.ceil(Math.max(...timed.flatMap(({ rows }) => rows.map(({ steal = 0 }) => steal))) * 100);
  if (most === 0) return [rounds];
  return [rounds, `The machine is virtual, and in no timed group did its host take more than ${most}% of the time.`];
}

function chartOf(entries) {
  const [calls, frameworks] = ["calls", "frameworks"].map((name) => entries.find(({ group }) => group === name));
  if (!calls) return undefined;
  const isTraced = ({ name }) => name.endsWith(", traced");
  const panels = {
    "Every call traced": calls.figures.filter(isTraced),
    "Untraced or sampled": calls.figures.filter((figure) => !isTraced(figure)),
    "Other agent frameworks, untraced": frameworks?.figures ?? [],
  };
  return drawChart(panels, machineText((frameworks ?? calls).machine));
}

/** Replaces what stands between a page's two markers of this name. */
function fill(page, name, blocks) {
  const marked = new RegExp(`(<!-- ${name}: start -->\\n)[^]*(<!-- ${name}: end -->)`);
  const text = readFileSync(page, "utf8");
  if (!marked.test(text)) throw new Error(`${page.pathname} has lost its two "${name}" markers. Put them back.`);
  writeFileSync(
    page,
    text.replace(marked, (_, start, end) => `${start}\n${blocks.join("\n\n")}\n\n${end}`),
  );
}

/** Puts the report's groups into the manual and its chart, with all groups in the given `order`. */
export function writePage(report, order) {
  const earlier = recorded();
  const entries = order.flatMap((group) => {
    const [rows, figures] = [report.rows, report.figures].map((list) => list.filter((item) => item.group === group));
    return rows.length > 0 ? { ...report, group, rows, figures } : earlier.filter((entry) => entry.group === group);
  });
  writeFileSync(RECORD, entries.map((entry) => `${JSON.stringify(entry)}\n`).join(""));

  const chart = chartOf(entries);
  if (chart) writeFileSync(CHART, chart);
  const figures = entries.flatMap((entry) => entry.figures);
  const picture = chart ? ["![Calls per second of Lyceum and its peers](../images/performance.svg)"] : [];
  fill(PERFORMANCE, "headlines", [headlineTable(figures), ...picture]);
  fill(PERFORMANCE, "targets", [targetTable(entries.flatMap((entry) => entry.rows)), ...provenance(entries)]);
  fill(METHOD, "figures", [figureTable(figures), ...timing(entries)]);
}
