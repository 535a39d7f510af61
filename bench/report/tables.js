// Formats figures as Markdown tables.

const CPU_PARTS = ["caller", "agent", "server", "sink"];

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
