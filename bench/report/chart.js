// Draws the SVG chart of docs/reference/performance.md.
import { number } from "./tables.js";

const WIDTH = 760;
const LABELS = 170;
const LONGEST_BAR = 490;
const ROW = 28;
const BAR = 18;

// The card has its own background, so it reads on a page whose theme is not the system's.
const STYLE = `
  svg { --card: #ffffff; --ink: #1f2328; --quiet: #59636e; --ours: #0b62d6; --peer: #a5aeb8; }
  @media (prefers-color-scheme: dark) {
    svg { --card: #0d1117; --ink: #f0f6fc; --quiet: #9ea7b3; --ours: #4c9aff; --peer: #59636e; }
  }
  text { font: 14px system-ui, sans-serif; fill: var(--ink); }
  .card { fill: var(--card); }
  .title { font-size: 17px; font-weight: 600; }
  .heading { font-weight: 600; }
  .note { font-size: 11px; fill: var(--quiet); }
  .ours { fill: var(--ours); }
  .peer { fill: var(--peer); }
  .spread { stroke: var(--ink); }
`;

const escaped = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
const text = (x, y, words, more = "") => `<text x="${x}" y="${y}"${more && ` ${more}`}>${escaped(words)}</text>`;

/** Bars of calls per second on one scale: `panels` is `{ heading: figures }`, and `caption` goes underneath. */
export function drawChart(panels, caption) {
  const all = Object.values(panels).flat();
  const top = Math.max(...all.map((figure) => figure.max));
  const x = (value) => LABELS + Math.max(1, Math.round((value / top) * LONGEST_BAR));
  const title = "Calls per second, 64 in flight";
  const parts = [text(16, 30, title, 'class="title"')];
  let y = 38;
  for (const [heading, figures] of Object.entries(panels)) {
    if (figures.length === 0) continue;
    parts.push(text(16, (y += ROW), heading, 'class="heading"'));
    for (const { name, median, min, max } of figures.toSorted((a, b) => b.median - a.median)) {
      y += ROW;
      const kind = name.startsWith("Lyceum") ? "ours" : "peer";
      parts.push(
        text(LABELS - 10, y, name, 'text-anchor="end"'),
        `<rect class="${kind}" x="${LABELS}" y="${y - 14}" width="${x(median) - LABELS}" height="${BAR}" rx="2"/>`,
        `<path class="spread" d="M${x(min)} ${y - 9}v8m0 -4H${x(max)}m0 -4v8" fill="none"/>`,
        text(x(max) + 8, y, number(median)),
      );
    }
    y += 8;
  }
  y += 8;
  for (const line of `Bars are medians; lines span the rounds. ${caption}`.match(/\S.{0,114}(?=\s|$)/g)) {
    parts.push(text(16, (y += 15), line, 'class="note"'));
  }
  const height = y + 16;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${title}</title>`,
    `<desc>${escaped(all.map(({ name, median }) => `${name}: ${number(median)}`).join("; "))}</desc>`,
    `<style>${STYLE}</style>`,
    `<rect class="card" width="${WIDTH}" height="${height}" rx="8"/>`,
    ...parts,
    "</svg>\n",
  ].join("\n");
}
