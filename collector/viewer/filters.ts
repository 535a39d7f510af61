// The form that filters the list of traces and the map.
import { type Attributes, el } from "./dom.js";
import { remember } from "./view.js";

/** The search and filter fields. They keep `params` and the address up to date. */
export function filterBar(params: URLSearchParams, changed: (params: URLSearchParams) => void): HTMLFormElement {
  const field = (name: string, label: string, attributes: Attributes = {}) =>
    el("input", {
      name,
      "aria-label": label,
      placeholder: label,
      value: params.get(name) ?? "",
      spellcheck: "false",
      ...attributes,
    });
  const check = (name: string, label: string) =>
    el("label", { class: "check" }, el("input", { type: "checkbox", name, checked: params.has(name) }), label);
  const form = el(
    "form",
    { class: "toolbar", role: "search", autocomplete: "off" },
    field("text", "Search", { type: "search", placeholder: "Search names, agents, errors, log records and ids" }),
    field("agent", "Agent"),
    field("action", "Action"),
    field("call", "Call id"),
    field("minDuration", "At least (ms)", { type: "number", min: 0, step: "any" }),
    check("failed", "Failed"),
    check("unfinished", "Unfinished"),
  );
  let timer = 0;
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", ({ target }) => {
    const { name, value, type, checked } = target as HTMLInputElement;
    if (type === "checkbox" ? checked : value) params.set(name, value);
    else params.delete(name);
    remember(params);
    clearTimeout(timer);
    timer = setTimeout(() => form.isConnected && changed(params), 120);
  });
  return form;
}
