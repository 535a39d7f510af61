// Polls the collector for the data of the page that is open.
import { keyHeader } from "./live/key.js";
import type { View } from "./view.js";

/** Keeps one view up to date by polling. An unchanged answer costs the collector nothing, and is not shown again. */
export class Feed {
  live = true;
  readonly #report: (problem: string) => void;
  #view: View | undefined;
  #shown: { source: string; etag: string; text: string } | undefined;
  #request = new AbortController();
  #timer = 0;

  constructor(report: (problem: string) => void) {
    this.#report = report;
  }

  follow(view: View): void {
    this.#view = view;
    this.#shown = undefined;
    void this.refresh();
  }

  async refresh(): Promise<void> {
    clearTimeout(this.#timer);
    this.#request.abort();
    this.#request = new AbortController();
    const { signal } = this.#request;
    const began = performance.now();
    await this.#load(signal);
    if (signal.aborted) return;
    // A slow answer is asked for less often, so that watching never keeps the collector from receiving.
    this.#wait(Math.min(10_000, Math.max(1000, (performance.now() - began) * 5)));
  }

  #wait(ms: number): void {
    this.#timer = setTimeout(() => (this.#isDue() ? this.refresh() : this.#wait(250)), ms);
  }

  /** Drawing the view again would undo a selection of its text, such as a command that is about to be copied. */
  #isDue(): boolean {
    const selection = getSelection();
    const isSelecting = selection?.isCollapsed === false && this.#view?.element.contains(selection.anchorNode);
    return this.live && !document.hidden && !isSelecting;
  }

  async #load(signal: AbortSignal): Promise<void> {
    const view = this.#view;
    if (!view) return;
    const source = view.source();
    const known = this.#shown?.source === source ? this.#shown : undefined;
    const headers = {
      ...(source.startsWith("/api/live/") && keyHeader()),
      ...(known?.etag && { "if-none-match": known.etag }),
    };
    let answer: { status: number; etag: string; text: string };
    try {
      const response = await fetch(source, { signal, headers });
      answer = { status: response.status, etag: response.headers.get("etag") ?? "", text: await response.text() };
    } catch {
      if (!signal.aborted) this.#fail(view, "The collector is not answering");
      return;
    }
    const { status, etag, text } = answer;
    if (signal.aborted) return;
    if (status >= 500 || status === 403) return this.#fail(view, text);
    this.#report("");
    if (status === 304) return;
    this.#shown = { source, etag, text };
    if (text !== known?.text) view.show(status === 200 ? JSON.parse(text) : undefined);
  }

  #fail(view: View, problem: string): void {
    this.#shown = undefined;
    this.#report(problem);
    view.fail?.(problem);
  }
}
