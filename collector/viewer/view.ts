// What every page of the viewer provides, and the addresses of the pages.

/** A page of the viewer. */
export interface View {
  element: HTMLElement;
  /** The API path of what it shows now. */
  source(): string;
  /** Shows that path's data, or `undefined` if the collector has none. */
  show(data: unknown): void;
  /** Says that the data could not be had, where the line in the header is not enough. */
  fail?(problem: string): void;
  /** Handles a key, and says whether it did. */
  key?(key: string): boolean;
}

/** Where the viewer is: `#/now`, `#/agent?id=ID`, `#/traces?agent=a`, `#/trace/ID?span=ID` and so on. */
export function place(): { path: string[]; params: URLSearchParams } {
  const [, path = "", search] = /^#?\/?([^?]*)(.*)$/.exec(location.hash) ?? [];
  return { path: path.split("/"), params: new URLSearchParams(search) };
}

/** A link to a place. */
export function linkTo(path: string, params: URLSearchParams | Record<string, string> = {}): string {
  const search = String(new URLSearchParams(params));
  return `#/${path}${search && `?${search}`}`;
}

/** Records a view's state in the address, without adding to the history. */
export function remember(params: URLSearchParams | Record<string, string>): void {
  history.replaceState(null, "", linkTo(place().path.join("/"), params));
}
