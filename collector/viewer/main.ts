// Starts the viewer: opens the page that the address names, and handles the controls that all pages share.
import { actionsView } from "./actions.js";
import { fill } from "./dom.js";
import { Feed } from "./feed.js";
import { listView } from "./list.js";
import { agentView } from "./live/agent.js";
import { bannerView } from "./live/banner.js";
import { takeKey } from "./live/key.js";
import { nowView } from "./live/now.js";
import { logsView } from "./logs.js";
import { mapView } from "./map.js";
import { TraceView } from "./trace.js";
import { linkTo, place, type View } from "./view.js";

const find = <E extends HTMLElement>(selector: string) => document.querySelector(selector) as E;
const [live, dialog] = [find("#live"), find<HTMLDialogElement>("dialog")];
const tab = (name: string) => find(`#tab-${name}`);
/** Whether the collector can show the running agents, as that of `lyceum dev` can. */
const hasAgents = "live" in document.body.dataset;
const feed = new Feed((problem) => {
  if (find("#connection").textContent !== problem) fill(find("#connection"), problem);
});
const findings = new Feed(() => {});
let view: View;

/** The filters last used, which follow the reader between the list and the map, and back from a trace. */
let filters = new URLSearchParams();

function onFilter(params: URLSearchParams): void {
  filters = params;
  for (const name of ["traces", "map"]) tab(name).setAttribute("href", linkTo(name, params));
}

/** The page at a place, and the name of the tab that it belongs to. */
function pageAt([name, id = ""]: string[], params: URLSearchParams): [tab: string, view: View] {
  const refresh = () => void feed.refresh();
  if (hasAgents && (name === "now" || name === "")) return ["now", nowView(params, refresh)];
  if (hasAgents && name === "agent") return ["now", agentView(params.get("id") ?? "")];
  if (name === "actions") return [name, actionsView(params)];
  if (name === "logs") return [name, logsView(params, refresh)];
  if (name === "trace") return ["traces", new TraceView(id, params.get("span"), linkTo("traces", filters))];
  const changed = (next: URLSearchParams) => {
    onFilter(next);
    refresh();
  };
  onFilter(params);
  return name === "map" ? [name, mapView(params, changed)] : ["traces", listView(params, changed)];
}

function navigate(): void {
  takeKey();
  const { path, params } = place();
  const [name, page] = pageAt(path, params);
  view = page;
  document.title = `${tab(name).textContent} · Lyceum`;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link === tab(name) ? "page" : null;
  find("main").replaceChildren(view.element);
  feed.follow(view);
}

function toggleLive(): void {
  feed.live = !feed.live;
  findings.live = feed.live;
  live.ariaPressed = String(feed.live);
  live.textContent = feed.live ? "Live" : "Paused";
  if (feed.live) void feed.refresh();
}

function toggleTheme(): void {
  const { dataset } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (dataset.theme || system) === "dark" ? "light" : "dark";
  // If the chosen theme is the system's, no choice is kept, so the page follows the system again.
  dataset.theme = next === system ? "" : next;
  localStorage.setItem("theme", dataset.theme);
}

const KEYS: Record<string, () => void> = {
  n: () => hasAgents && tab("now").click(),
  a: () => tab("actions").click(),
  "1": () => tab("traces").click(),
  "2": () => tab("map").click(),
  "3": () => tab("logs").click(),
  "/": () => document.querySelector<HTMLInputElement>("input[type=search]")?.focus(),
  "?": () => dialog.showModal(),
  p: toggleLive,
  t: toggleTheme,
};

addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey || dialog.open) return;
  if (target instanceof HTMLSelectElement || target instanceof HTMLTextAreaElement) return;
  if (target instanceof HTMLInputElement && target.type !== "checkbox") {
    if (key === "Escape") target.blur();
    if (key !== "ArrowDown" || target.type === "number") return;
  }
  const name = { j: "ArrowDown", k: "ArrowUp" }[key] ?? key;
  if (!view.key?.(name)) {
    if (!KEYS[name]) return;
    KEYS[name]();
  }
  event.preventDefault();
});
addEventListener("hashchange", navigate);
live.addEventListener("click", toggleLive);
find("#theme").addEventListener("click", toggleTheme);
find("#help").addEventListener("click", () => dialog.showModal());
find("dialog button").addEventListener("click", () => dialog.close());
navigate();
tab("now").hidden = !hasAgents;
if (hasAgents) findings.follow(bannerView(find("#findings")));
document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
