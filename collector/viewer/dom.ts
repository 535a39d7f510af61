// Small functions that build the viewer's elements.

/** What an element can hold. Strings always become text nodes: nothing in the viewer parses HTML. */
export type Child = Node | string | false | undefined;

/** Attributes to set. A name that starts with `--` is a CSS variable, which the content security policy allows. */
export type Attributes = Record<string, string | number | boolean | undefined>;

/** The attributes that are shown to the reader. */
const SHOWN = ["title", "aria-label", "placeholder"];

/** Text with the characters that change its direction written as escapes, so that they can't reorder what follows. */
export function visible(text: string): string {
  return text.replace(/\p{Bidi_Control}/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

function build<E extends HTMLElement | SVGElement>(element: E, attributes: Attributes, children: Child[]): E {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || (value === false && !name.startsWith("aria-"))) continue;
    if (name.startsWith("--")) element.style.setProperty(name, String(value));
    else element.setAttribute(name, SHOWN.includes(name) ? visible(String(value)) : String(value));
  }
  fill(element, ...children);
  return element;
}

/** Makes an HTML element. */
export function el<K extends keyof HTMLElementTagNameMap>(tag: K, attributes: Attributes = {}, ...children: Child[]) {
  return build(document.createElement(tag), attributes, children);
}

/** Makes an SVG element. */
export function svg<K extends keyof SVGElementTagNameMap>(tag: K, attributes: Attributes = {}, ...children: Child[]) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Replaces what an element holds. A link inside that had the focus keeps it, if it is still there. */
export function fill(element: Element, ...children: Child[]): void {
  const focused = element.contains(document.activeElement) && document.activeElement?.getAttribute("href");
  const present = children.filter((child) => child !== false && child !== undefined);
  element.replaceChildren(...present.map((child) => (typeof child === "string" ? visible(child) : child)));
  if (focused) element.querySelector<HTMLElement>(`[href="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
}

/** Makes a button. */
export function button(label: string, attributes: Attributes, onClick: () => void): HTMLButtonElement {
  const element = el("button", { type: "button", ...attributes }, label);
  element.addEventListener("click", onClick);
  return element;
}

/** A table. A title that starts with `>` heads a column of numbers. */
export function table(name: string, titles: string[], rows: HTMLElement[]): HTMLElement {
  const heads = titles.map((title) =>
    el("th", { scope: "col", class: title[0] === ">" && "number" }, title.replace(/^>/, "")),
  );
  return el("table", { class: name }, el("thead", {}, el("tr", {}, ...heads)), el("tbody", {}, ...rows));
}

/** What a view shows when it has nothing to show. */
export function empty(title: string, ...explanation: Child[]): HTMLElement {
  return el("div", { class: "empty" }, el("h2", {}, title), el("p", {}, ...explanation));
}

/** The colour of a process, or of a node of the map. */
export function hue(index: number): string {
  return index < 0 ? "var(--faint)" : `var(--hue-${index % 8})`;
}

/** A time of day to the millisecond, with the date unless it is today's. */
export function clock(epochMs: number): string {
  const date = new Date(epochMs);
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString("en-CA")} `;
  return `${day}${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, "0")}`;
}
