// The banner above every page, with the doctor's findings.
import type { LiveFinding, LiveFindings } from "../../live-model.js";
import { button, el, fill } from "../dom.js";
import { linkTo, type View } from "../view.js";

/** How many findings are shown until the reader asks for all. */
const shownAtFirst = () => (innerWidth < 640 ? 1 : 2);

function item({ severity, message, advice, agent, traceId }: LiveFinding): HTMLElement {
  return el(
    "li",
    { class: severity === "error" ? "error" : "warn" },
    el("span", { class: "level" }, severity),
    el(
      "p",
      {},
      el("b", {}, message),
      " ",
      el("span", { class: "soft" }, advice),
      el(
        "span",
        { class: "links" },
        agent !== undefined && el("a", { href: linkTo("agent", { id: agent }) }, "Agent"),
        traceId !== undefined && el("a", { href: linkTo(`trace/${traceId}`) }, "Trace"),
      ),
    ),
  );
}

/** Shows the findings in `element`, the worst first. */
export function bannerView(element: HTMLElement): View {
  let shown: LiveFindings = { namespace: "", findings: [], partial: [] };
  const list = el("ul");
  const more = button("", { "aria-expanded": false, hidden: true }, () => {
    more.ariaExpanded = String(more.ariaExpanded !== "true");
    draw();
  });
  const line = (tone: string, label: string, text: string) =>
    el("li", { class: tone }, el("span", { class: "level" }, label), el("p", { class: "soft" }, text));

  function draw(): void {
    const { namespace, findings, partial } = shown;
    const items = [
      ...findings.map(item),
      ...(findings.length > 0
        ? []
        : [line("info", "ok", `The doctor finds nothing wrong in namespace "${namespace}".`)]),
      ...partial.map((text) => line("debug", "note", text)),
    ];
    const first = shownAtFirst();
    const isOpen = more.ariaExpanded === "true";
    fill(list, ...(isOpen ? items : items.slice(0, first)));
    more.hidden = items.length <= first;
    more.textContent = isOpen ? "Show fewer" : `Show ${items.length - first} more`;
    element.className = findings[0] ? (findings[0].severity === "error" ? "error" : "warn") : "";
    element.hidden = false;
  }

  fill(element, list, more);
  return {
    element,
    source: () => "/api/live/findings",
    show(data) {
      if (data === undefined) return;
      shown = data as LiveFindings;
      draw();
    },
    // Old findings must not pass for the present.
    fail(problem) {
      fill(list, line("warn", "unknown", problem));
      more.hidden = true;
      element.className = "warn";
      element.hidden = false;
    },
  };
}
