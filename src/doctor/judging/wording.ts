// The phrases that findings share.
import { quote } from "../../wire/errors.js";
import type { HostSnapshot } from "../../wire/health/snapshot.js";

/** A length of time to about two figures. */
export function time(ms: number): string {
  const rounded = (value: number) => (value < 10 ? Number(value.toPrecision(2)) : Math.round(value));
  if (ms < 999.5) return `${rounded(ms)} ms`;
  if (ms < 120_000) return `${rounded(ms / 1000)} s`;
  if (ms < 7_200_000) return `${rounded(ms / 60_000)} min`;
  return ms < 172_800_000 ? `${rounded(ms / 3_600_000)} h` : `${rounded(ms / 86_400_000)} days`;
}

export function size(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${Number((bytes / 1024 ** power).toPrecision(3))} ${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** A number with the words that follow it. */
export function count(number: number, one: string, many = `${one}s`): string {
  return `${number} ${number === 1 ? one : many}`;
}

export function percent(share: number): string {
  return `${share < 0.1 ? Number((share * 100).toPrecision(2)) : Math.round(share * 100)}%`;
}

/** The first few names as a list. `total` counts those that are not given too. */
export function listed(names: string[], total = names.length): string {
  const shown = names.slice(0, 3);
  if (total > shown.length) return `${shown.join(", ")} and ${total - shown.length} more`;
  return shown.length < 2 ? shown.join("") : `${shown.slice(0, -1).join(", ")} and ${shown.at(-1)}`;
}

/** Someone else's text as the end of a sentence, on one line. */
export function sentence(text: string): string {
  const line = text.replace(/\s*\n\s*/g, " ").trim();
  return /[.!?]$/.test(line) ? line : `${line}.`;
}

/** An id as an argument of a command that can be pasted into a shell. */
export function argument(id: string): string {
  return /^\w[\w./:@-]*$/.test(id) ? id : "ID";
}

export function processName({ pid, machine }: HostSnapshot): string {
  return pid === undefined ? "a process" : `process ${pid} on ${machine}`;
}

/** A host by its process and its agents. */
export function hostName(host: HostSnapshot): string {
  const agents = listed(host.agents.map(quote), host.agentCount);
  return host.agents.length > 0 ? `${processName(host)} (host of ${agents})` : processName(host);
}

export function capitalised(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** The action in `Type/action`. */
export function actionIn(method: string): string {
  return method.slice(method.lastIndexOf("/") + 1);
}
