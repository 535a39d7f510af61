// Starts the viewer: opens the page that the address names, and handles the controls that all pages share.
import { Feed } from "./feed.js";
import { listView } from "./list.js";
import { logsView } from "./logs.js";
import { mapView } from "./map.js";
import { TraceView } from "./trace.js";
import { linkTo, place, type View } from "./view.js";

const find = <E extends HTMLElement>(selector: string) => document.querySelector(selector) as E;
const [live, dialog] = [find("#live"), find<HTMLDialogElement>("dialog")];
const tabs = [...document.querySelectorAll<HTMLAnchorElement>("nav a")];
const feed = new Feed((problem) => {
  if (find("#connection").textContent !== problem) find("#connection").textContent = problem;
});
let view: View;

/** The filters last used, which follow the reader between the list and the map, and back from a trace. */
let filters = new URLSearchParams();

function onFilter(params: URLSearchParams): void {
  filters = params;
  tabs[0]?.setAttribute("href", linkTo("traces", params));
  tabs[1]?.setAttribute("href", linkTo("map", params));
}

function navigate(): void {
  const { path, params } = place();
  const changed = (next: URLSearchParams) => {
    onFilter(next);
    void feed.refresh();
  };
  const tab = path[0] === "map" ? 1 : path[0] === "logs" ? 2 : 0;
  document.title = `${tabs[tab]?.textContent} · Lyceum`;
  if (path[0] === "trace") view = new TraceView(path[1] ?? "", params.get("span"), linkTo("traces", filters));
  else if (tab === 2) view = logsView();
  else {
    onFilter(params);
    view = (tab === 1 ? mapView : listView)(params, changed);
  }
  for (const link of tabs) link.ariaCurrent = link === tabs[tab] ? "page" : null;
  find("main").replaceChildren(view.element);
  feed.follow(view);
}

function toggleLive(): void {
  feed.live = !feed.live;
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
  "1": () => tabs[0]?.click(),
  "2": () => tabs[1]?.click(),
  "3": () => tabs[2]?.click(),
  "/": () => document.querySelector<HTMLInputElement>("input[type=search]")?.focus(),
  "?": () => dialog.showModal(),
  p: toggleLive,
  t: toggleTheme,
};

addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey || dialog.open || target instanceof HTMLSelectElement) return;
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
document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
