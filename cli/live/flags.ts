// The flags and arguments that the commands which talk to running agents have in common.
import type { Caller } from "../../src/handle/caller.js";
import { AgentManager } from "../../src/manager/agent-manager.js";
import { quote } from "../../src/wire/errors.js";
import { UsageError } from "../command.js";
import { CONNECTION_FLAGS, connectWith } from "../connection.js";

/** The flags of every command that looks into a namespace. */
export const LIVE_FLAGS = { ...CONNECTION_FLAGS, json: { type: "boolean" } } as const;

/** The flags of those that wait for agents. */
export const WAITING_FLAGS = { ...LIVE_FLAGS, timeout: { type: "string" } } as const;

const UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** A flag's time in milliseconds. It must have a unit, since a bare 5 reads as seconds to some and not to others. */
export function timeoutIn(text: string, flag = "--timeout"): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?)(ms|s|m|h)$/.exec(text) ?? [];
  if (Number(amount) > 0) return Number(amount) * UNITS[unit as keyof typeof UNITS];
  throw new UsageError(`${flag} takes a time such as 500ms, 2s, 5m or 1h, but got ${quote(text)}.`);
}

/** A flag's value as a whole number above zero. */
export function countIn(flag: string, text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new UsageError(`${flag} takes a whole number above zero, but got ${quote(text)}.`);
}

/** The one agent that a command is about. */
export function agentIn([id, ...extra]: string[]): string {
  if (id === undefined || extra.length > 0) throw new UsageError(`Give one agent's id. "lyceum ps" lists them.`);
  return id;
}

/** Connects as the flags say, runs `work`, and closes the connection. */
export async function connected<T>(
  flags: Parameters<typeof connectWith>[0],
  work: (caller: Caller) => Promise<T>,
): Promise<T> {
  const manager = await connectWith(flags);
  try {
    return await work(AgentManager.membershipOf(manager).caller);
  } finally {
    await manager.close();
  }
}
