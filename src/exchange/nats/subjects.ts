// The names on the NATS server: a namespace's subjects, and how any text becomes part of one.
import { randomBytes } from "node:crypto";
import { LyceumError, quote } from "../../wire/errors.js";

/** Any text as one token of a subject: bytes other than letters, digits and `_-@:` become `%XX`. */
export function token(text: string): string {
  return text.replace(/[^\w@:-]+/g, percentEncoded);
}

function percentEncoded(run: string): string {
  // Every keyed agent's id has this one, and the general way costs far more.
  if (run === "/") return "%2F";
  return Buffer.from(run).toString("hex").toUpperCase().replace(/../g, "%$&");
}

/** The text that a token stands for. */
export const textOf = decodeURIComponent;

let entropy = "";

/** Twelve random hex digits. */
export function randomName(): string {
  if (entropy === "") entropy = randomBytes(6 * 128).toString("hex");
  const name = entropy.slice(0, 12);
  entropy = entropy.slice(12);
  return name;
}

/** The name of the manager in an address. A manager's address is `prefix.name`, and a router's adds a token. */
export function peerIn(address: string): string {
  return address.split(".")[1] as string;
}

/** The core NATS subjects of a namespace. */
export class Subjects {
  readonly root: string;

  constructor(readonly namespace: string) {
    if (typeof namespace !== "string" || !/^[\w-]{1,64}$/.test(namespace)) {
      throw new LyceumError(
        "INVALID_ARGUMENT",
        `A namespace is 1 to 64 letters, digits, "_" or "-", but got ${quote(String(namespace))}.`,
      );
    }
    this.root = `lyceum.${namespace}`;
  }

  /** Where an agent takes hellos, JSON calls and notices of new mail. Its channels are one token below. */
  agent(id: string): string {
    return `${this.root}.call.${token(id)}`;
  }

  /** Where a manager answers pings. The subjects of its routers are below. */
  peer(address: string): string {
    return `${this.root}.peer.${address}`;
  }

  /** Where the server announces a task's updates. */
  task(id: string): string {
    return `${this.root}.task.${token(id)}`;
  }

  /** Whether an answer may go here. Otherwise a caller could use the agent's rights to reach JetStream or an agent. */
  allowsReply(subject: string): boolean {
    if (subject.startsWith("lyceum.")) return subject.startsWith(`${this.root}.peer.`);
    return !subject.startsWith("$") && !/(^|\.)[*>](\.|$)/.test(subject);
  }
}
