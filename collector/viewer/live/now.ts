// The page that shows what is happening now: the open calls, and how each agent is doing.
import { counted, duration } from "../../layout/wording.js";
import type { ListedAgent, LiveAgents } from "../../live-model.js";
import { type Child, el, empty, fill, table } from "../dom.js";
import { linkTo, remember, type View } from "../view.js";

const TONES: Record<string, string> = {
  online: "info",
  starting: "warn",
  stopping: "warn",
  blocked: "error",
  lost: "error",
};

/** An agent's status, in its colour. */
export function statusMark({ status }: ListedAgent): HTMLElement {
  return el("span", { class: `status ${TONES[status] ?? ""}` }, status);
}

/** The open calls, each below the call that waits for it. */
export function callTree({ calls, omittedCalls }: Pick<LiveAgents, "calls" | "omittedCalls">): Child[] {
  const rows = calls.map(({ depth, agent, method, phase, age, traceId }) =>
    el(
      "tr",
      { "data-depth": depth },
      el(
        "td",
        { "--depth": Math.min(depth, 10) },
        depth > 0 && el("i", { class: "branch" }),
        traceId ? el("a", { href: linkTo(`trace/${traceId}`) }, method) : method,
      ),
      el("td", {}, el("a", { href: linkTo("agent", { id: agent }) }, agent)),
      el("td", { class: "soft" }, phase),
      el("td", { class: "number" }, duration(Math.max(1, age))),
    ),
  );
  return [
    el("h2", {}, "Open calls"),
    rows.length > 0 ? table("open", ["Call", "Agent", "Phase", ">Age"], rows) : el("p", { class: "soft" }, "None."),
    omittedCalls > 0 && el("p", { class: "soft" }, `And ${counted(omittedCalls, "newer call")}.`),
  ];
}

function agentRow(agent: ListedAgent): HTMLElement {
  const { id, type, place, running, queued, tasks, mail, restarts, ending } = agent;
  const count = (number: number | undefined) =>
    el("td", { class: number ? "number" : "number soft" }, number?.toLocaleString("en-US") ?? "–");
  return el(
    "tr",
    {},
    el("td", {}, el("a", { href: linkTo("agent", { id }) }, id)),
    el("td", { class: "soft" }, type),
    el("td", {}, statusMark(agent)),
    ...[running, queued, tasks, mail, restarts].map(count),
    el("td", { class: "soft", title: ending }, ending ?? place),
  );
}

/** The agents of the namespace, and their open calls. */
export function nowView(params: URLSearchParams, changed: () => void): View {
  const search = el("input", {
    type: "search",
    "aria-label": "Search",
    placeholder: "Search agents by id or type",
    value: params.get("text") ?? "",
  });
  search.addEventListener("input", () => {
    params.set("text", search.value);
    remember(search.value ? params : {});
    changed();
  });
  const results = el("div", { class: "scroll sections" });
  const [list, tree] = [el("section"), el("section")];
  const status = el("footer");
  return {
    element: el("div", { class: "page" }, el("div", { class: "toolbar" }, search), results, status),
    source: () => `/api/live/agents?${params}`,
    show(data) {
      const live = data as LiveAgents;
      const { agents, truncated } = live;
      const count = counted(agents.length, "agent");
      status.textContent = truncated
        ? `The first ${count}, those with work or trouble first. Search for others.`
        : count;
      if (agents.length === 0) {
        const how = 'Start a program with the variables that "lyceum dev" printed, and its agents appear here.';
        return fill(results, search.value ? empty("No agent matches") : empty("No agents yet", how));
      }
      const titles = [
        "Agent",
        "Type",
        "Status",
        ">Running",
        ">Queued",
        ">Tasks",
        ">Mail",
        ">Restarts",
        "Where, or how it ended",
      ];
      if (!list.isConnected) fill(results, list, tree);
      fill(list, el("h2", {}, "Agents"), table("agents", titles, agents.map(agentRow)));
      fill(tree, ...callTree(live));
    },
  };
}
