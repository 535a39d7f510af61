// Formats figures as Markdown tables.

const CPU_PARTS = ["caller", "agent", "server", "sink"];
/** The figures that a user needs, each as its words, its group and its contender. */
const HEADLINES = [
  ["Calls to one agent, untraced", "calls", "Lyceum"],
  ["The same, with 1% of traces sampled", "calls", "Lyceum, 1% sampled"],
  ["The same, with every call traced and exported", "calls", "Lyceum, traced"],
  ["The time of one call, at the median", "latency", "Lyceum, p50"],
  ["Durable calls that change state", "durable", "Lyceum, durable calls"],
  ["First calls to new keys, each of which starts an agent and stores its state", "keyed", "First calls to new keys"],
  ["Items of one stream", "stream", "Lyceum, stream items"],
  ["Sending a value of 10 MB", "values", "Lyceum, 10 MB"],
  ["The memory of one running agent", "agents", "Lyceum, memory per agent"],
];

/** Three significant digits. */
export function number(value) {
  return Number.isFinite(value) ? value.toLocaleString("en-US", { maximumSignificantDigits: 3 }) : "n/a";
}

/** A target in words. */
export function targetText(target) {
  return "atLeast" in target ? `≥ ${target.atLeast}` : `≤ ${target.atMost}`;
}

const amount = ({ median, unit }) => `${number(median)} ${unit}`;
const span = (min, max) => (min === max ? "" : `${number(min)} to ${number(max)}`);

/** Padded, so that it reads as well in a terminal as on a page. */
function markdown(head, lines) {
  const widths = head.map((_, column) => Math.max(3, ...[head, ...lines].map((line) => line[column].length)));
  const rule = widths.map((width) => "-".repeat(width));
  const print = (line) => `| ${line.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`;
  return [head, rule, ...lines].map(print).join("\n");
}

/** Those of the headline figures that have been measured. */
export function headlineTable(figures) {
  const lines = HEADLINES.flatMap(([words, group, name]) =>
    figures.filter((each) => each.group === group && each.name === name).map((figure) => [words, amount(figure)]),
  );
  return markdown(["What", "Measured"], lines);
}

/** The ratios against their targets. */
export function targetTable(rows) {
  const lines = rows.map(({ measure, status, ours, peer, ratio, range, target }) =>
    status === "failed"
      ? [measure, "", "", "", "", "", "NOT MEASURED"]
      : [
          measure,
          amount(ours),
          amount(peer),
          number(ratio),
          span(...range),
          targetText(target),
          status === "met" ? "met" : "MISSED",
        ],
  );
  return markdown(["Measure", "Lyceum", "Against", "Ratio", "By round", "Target", "Result"], lines);
}

/** Every contender's median, spread and processor time. */
export function figureTable(figures) {
  const lines = figures.map((figure) => [
    figure.group,
    figure.name,
    amount(figure),
    span(figure.min, figure.max),
    ...CPU_PARTS.map((part) => (part in figure.cpu ? number(figure.cpu[part]) : "")),
  ]);
  return markdown(["Group", "Contender", "Median", "Spread", ...CPU_PARTS.map((part) => `CPU µs, ${part}`)], lines);
}

/** The hardware and the versions in a sentence. */
export function machineText({ processor, cores, memoryGiB, system, versions }) {
  const software = Object.entries(versions).map(([name, version]) => `${name} ${version}`);
  return `${processor}, ${cores} cores, ${memoryGiB} GiB, ${system}; ${software.join(", ")}.`;
}
