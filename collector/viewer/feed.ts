// Polls the collector for the data of the page that is open.
import type { View } from "./view.js";

/** Keeps one view up to date by polling. An unchanged answer costs the collector nothing, and is not shown again. */
export class Feed {
  live = true;
  readonly #report: (problem: string) => void;
  #view: View | undefined;
  #shown: { source: string; etag: string } | undefined;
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
    // A slow answer is asked for less often, so that watching never starves the collector.
    this.#wait(Math.min(10_000, Math.max(1000, (performance.now() - began) * 5)));
  }

  #wait(ms: number): void {
    this.#timer = setTimeout(() => (this.live && !document.hidden ? this.refresh() : this.#wait(250)), ms);
  }

  async #load(signal: AbortSignal): Promise<void> {
    const view = this.#view;
    if (!view) return;
    const source = view.source();
    const known = this.#shown?.source === source ? this.#shown.etag : undefined;
    let answer: { status: number; etag: string; text: string };
    try {
      const response = await fetch(source, { signal, headers: known ? { "if-none-match": known } : {} });
      answer = { status: response.status, etag: response.headers.get("etag") ?? "", text: await response.text() };
    } catch {
      if (!signal.aborted) this.#report("The collector is not answering");
      return;
    }
    const { status, etag, text } = answer;
    this.#report(status >= 500 ? text : "");
    if (signal.aborted || status === 304 || status >= 500 || etag === known) return;
    this.#shown = { source, etag };
    view.show(status === 200 ? JSON.parse(text) : undefined);
  }
}
