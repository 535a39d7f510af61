// The page of one agent: its open calls, its schedules, its stored state, and a form to call it.
import { counted } from "../../layout/wording.js";
import type { AgentDetails, ListedAgent, StoredData } from "../../live-model.js";
import { type Child, clock, el, empty, fill, table } from "../dom.js";
import { linkTo, type View } from "../view.js";
import { callForm } from "./call-form.js";
import { callTree, statusMark } from "./now.js";

const LOCKED = 'To read stored data and call actions, open the link that "lyceum dev" printed. It holds the key.';

function heading(agent: ListedAgent): Child[] {
  const { id, type, place, running, queued, tasks, mail, restarts, ending } = agent;
  const facts = [
    type,
    place,
    running !== undefined && `${running} running`,
    queued !== undefined && `${queued} queued`,
    tasks && counted(tasks, "task"),
    `${mail.toLocaleString("en-US")} in the mailbox`,
    counted(restarts, "restart"),
    ending,
  ];
  return [
    el("h1", {}, el("span", {}, id), statusMark(agent)),
    el(
      "div",
      { class: "soft message" },
      ...facts.flatMap((fact) => (fact ? [el("span", {}, fact), " · "] : [])),
      el("a", { href: linkTo("traces", { agent: id }) }, "Its traces"),
    ),
  ];
}

function scheduleList(schedules: StoredData["schedules"]): Child[] {
  const rows = schedules.map(({ id, action, args, nextAt, repeats = "once" }) =>
    el(
      "tr",
      {},
      el("td", {}, id),
      el("td", { class: "fields" }, `${action}(${JSON.stringify(args).slice(1, -1)})`),
      el("td", { class: "soft" }, repeats),
      el("td", { class: "number" }, clock(nextAt).slice(0, -4)),
    ),
  );
  const none = el("p", { class: "soft" }, "None.");
  return [
    el("h2", {}, "Schedules"),
    rows.length > 0 ? table("schedules", ["Id", "Call", "When", ">Next"], rows) : none,
  ];
}

function stateText(state: StoredData["state"]): Child[] {
  const text = el("pre", { class: "state-text", tabindex: 0 }, JSON.stringify(state, null, 2));
  return [el("h2", {}, "Stored state"), state === null ? el("p", { class: "soft" }, "None.") : text];
}

/** A part of the page that is drawn again only when its data changes, so that typing and selecting in it last. */
function steadySection<T>(draw: (data: T) => Child[]): { element: HTMLElement; show(data: T): void } {
  const element = el("section");
  let shown: string | undefined;
  return {
    element,
    show(data) {
      const json = JSON.stringify([data]);
      if (json !== shown) fill(element, ...draw(data));
      shown = json;
    },
  };
}

/** One agent, by its id. */
export function agentView(id: string): View {
  const element = el("div", { class: "page" });
  const head = el("div", { class: "heading" });
  const calls = el("section");
  const [schedules, state] = [steadySection(scheduleList), steadySection(stateText)];
  const form = steadySection((actions: AgentDetails["actions"]) => [el("h2", {}, "Call it"), callForm(id, actions)]);
  const locked = el("p", { class: "soft locked", hidden: true }, LOCKED);
  const columns = [
    el("div", {}, calls, locked, schedules.element, state.element),
    el("div", { class: "aside" }, form.element),
  ];
  const parts = [el("div", { class: "toolbar" }, head), el("div", { class: "scroll sections columns" }, ...columns)];
  /** The last that the agent told. They stay while it restarts or is blocked. */
  let actions: AgentDetails["actions"];
  return {
    element,
    source: () => `/api/live/agent?${new URLSearchParams({ id })}`,
    show(data) {
      const details = data as AgentDetails | undefined;
      if (!details) return fill(element, empty("No such agent", el("a", { href: linkTo("now") }, "All agents")));
      if (!head.isConnected) fill(element, ...parts);
      fill(head, ...heading(details.agent));
      fill(calls, ...callTree(details));
      locked.hidden = details.stored !== undefined;
      if (!details.stored) return;
      schedules.show(details.stored.schedules);
      state.show(details.stored.state);
      actions = details.actions ?? actions;
      form.show(actions);
    },
  };
}
