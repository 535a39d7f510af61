// The index that finds agents by type and capability. An entry is a key of the registry, `type.TYPE.ID` or
// `capability.NAME.ID`. Every launch and registration writes its entries anew, after its record.
import { FORMAT } from "../../wire/envelope.js";
import { textOf, token } from "../nats/subjects.js";
import type { PageReader } from "../storage/page-reader.js";
import type { AgentRecord, Profile, Query } from "./agent-record.js";

/** An entry says everything in its key, so all have this content. */
export const INDEX_ENTRY = Buffer.from(JSON.stringify({ v: FORMAT }));

const PAGE = 1000;

export function indexKeys({ id, lineage, capabilities }: Profile & { id: string }): string[] {
  return [
    ...lineage.map((type) => `type.${token(type)}.${token(id)}`),
    ...capabilities.map((name) => `capability.${token(name)}.${token(id)}`),
  ];
}

/** An agent that matches the query has an entry under each of these. */
export function indexFilters({ type, capabilities = [] }: Query): string[] {
  const filters = capabilities.map((name) => `capability.${token(name)}.*`);
  return type === undefined ? filters : [...filters, `type.${token(type)}.*`];
}

/** Whether the agent is one that the query looks for. A terminated one never is. */
export function matches(record: AgentRecord, { type, subclasses = true, capabilities = [] }: Query): boolean {
  return (
    record.status !== "terminated" &&
    (type === undefined || (subclasses ? record.lineage.includes(type) : record.type === type)) &&
    capabilities.every((name) => record.capabilities.includes(name))
  );
}

/** The id at the end of an entry's or a record's key. */
export function idIn(key: string): string {
  return textOf(key.slice(key.lastIndexOf(".") + 1));
}

/**
 * Pages of ids, each id once, among them all that have a key under every filter. They are sorted if the server can list
 * them, and else come in the order in which they were stored.
 */
export async function* idPages(reader: PageReader, filters: string[], broad: boolean): AsyncGenerator<string[]> {
  const listings = await Promise.all(filters.map((filter) => reader.list(filter, { broad })));
  const lists = listings.flatMap((listing) => (listing ? new Set(Array.from(listing.keys(), idIn)) : []));
  const [fewest, ...others] = lists.sort((a, b) => a.size - b.size);
  if (fewest) {
    const ids = [...fewest].filter((id) => others.every((list) => list.has(id))).sort();
    for (let start = 0; start < ids.length; start += PAGE) yield ids.slice(start, start + PAGE);
    return;
  }
  const seen = new Set<string>();
  for await (const page of reader.scan(filters[0] as string)) {
    yield page.map(({ key }) => idIn(key)).filter((id) => !seen.has(id) && seen.add(id));
  }
}
