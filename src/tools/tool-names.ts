// Names tools so that every model provider takes them, and no two are alike. A name depends only on the set of agents
// and actions, and not on their order, so that stored conversations and prompt caches stay valid.
import { createHash } from "node:crypto";

/** The providers' limit for the name of a tool, and for that of an argument. */
export const MAX_NAME_LENGTH = 64;
const HASH_LENGTH = 8;
/** A long name loses the end of its prefix first, down to this many characters. */
const KEPT_PREFIX = 16;

/** What a tool's name is made of. `agent` tells apart agents that have one prefix. */
export interface NameParts {
  prefix: string;
  action: string;
  agent: string;
}

/** Text in the characters that a name may have. Letters lose their accents, and anything else becomes `_`. */
export function plainName(text: string): string {
  const unaccented = text.normalize("NFKD").replace(/\p{M}/gu, "");
  return unaccented.replace(/[^\w-]+/g, "_");
}

/** `PREFIX_ACTION` for each. A name that is too long, or that two tools would have, ends in a hash. */
export function toolNames(tools: readonly NameParts[]): string[] {
  const plain = tools.map(({ prefix, action }) => `${plainPrefix(prefix)}_${plainName(action)}`);
  const isShared = sharedAmong(plain);
  const hashed = tools.map(({ prefix, action }) => hashedName(prefix, action));
  const isHashShared = sharedAmong(hashed);
  return tools.map(({ prefix, action, agent }, index) => {
    const [name, withHash] = [plain[index], hashed[index]] as [string, string];
    if (name.length <= MAX_NAME_LENGTH && !isShared(name)) return name;
    return isHashShared(withHash) ? hashedName(prefix, action, agent) : withHash;
  });
}

/** Tells whether a text is in the list more than once. */
export function sharedAmong(texts: readonly string[]): (text: string) => boolean {
  const counts = new Map<string, number>();
  for (const text of texts) counts.set(text, (counts.get(text) ?? 0) + 1);
  return (text) => (counts.get(text) ?? 0) > 1;
}

function plainPrefix(prefix: string): string {
  const name = plainName(prefix).replace(/^[_-]+|_+$/g, "");
  return /^[a-z]/i.test(name) ? name : `agent${name && "_"}${name}`;
}

function hashedName(prefix: string, action: string, agent?: string): string {
  const hash = createHash("sha256").update(JSON.stringify([prefix, action, agent]));
  const room = MAX_NAME_LENGTH - HASH_LENGTH - 1;
  const end = `_${plainName(action)}`;
  const start = plainPrefix(prefix).slice(0, Math.max(KEPT_PREFIX, room - end.length));
  return `${`${start}${end}`.slice(0, room)}_${hash.digest("hex").slice(0, HASH_LENGTH)}`;
}
