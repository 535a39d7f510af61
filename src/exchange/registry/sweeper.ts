// Cleans up after agents that are gone: marks dead ones as ended, and deletes expired records and stray message parts.
import { report } from "../../telemetry/reports.js";
import { FORMAT } from "../../wire/envelope.js";
import { token } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { mailboxKey } from "../storage/keys.js";
import type { Stores } from "../storage/stores.js";
import type { AgentRecord } from "./agent-record.js";
import type { Registry } from "./registry.js";

export interface SweeperServices {
  readonly transport: Pick<Transport, "limits" | "connected" | "signal">;
  readonly stores: Stores;
  readonly registry: Registry;
}

const HOUR = 3_600_000;
const LEASE = Buffer.from(JSON.stringify({ v: FORMAT }));

/** Has one of a namespace's hosts sweep it now and then, so that the records of agents that are gone expire. */
export function keepSweeping(services: SweeperServices): void {
  const { transport, stores } = services;
  const { terminatedRetention, offlineRetention } = transport.limits;
  const interval = Math.max(1000, Math.min(HOUR, terminatedRetention / 2, offlineRetention / 2));
  const sweepIfDue = async () => {
    try {
      const lease = await stores.registry.put("sweep", LEASE, { expected: 0, ttl: interval });
      if (lease === "conflict") return;
      await sweep(services);
      await dropStrayParts(services, Math.max(interval, 2 * transport.limits.outageGrace));
    } catch (error) {
      if (transport.connected) report.sweepFailed(error);
    }
  };
  const timer = setInterval(sweepIfDue, interval).unref();
  transport.signal.addEventListener("abort", () => clearInterval(timer));
  void sweepIfDue();
}

async function sweep(services: SweeperServices): Promise<void> {
  for (const record of await services.registry.all()) {
    if (record.status === "online") await checkOwner(services, record);
    else if (await hasExpired(services, record)) {
      await services.registry.forget(record.id, ({ since, status }) => since === record.since && status !== "online");
    }
  }
}

/** A process that dies while it writes or deletes a large message leaves its parts. An empty mailbox needs none. */
async function dropStrayParts({ stores: { mail } }: SweeperServices, minimumAge: number): Promise<void> {
  for (const first of (await mail.keys("part.*.*.0")).keys()) {
    const parts = `${first.slice(0, -1)}*`;
    const newest = await mail.last(parts);
    if (!newest || Date.now() - newest.time < minimumAge) continue;
    if (!(await mail.last(`box.${first.split(".")[1]}.*`))) await mail.purge(parts);
  }
}

/** An owner must be missing at two sweeps, since at one it may only be reconnecting. */
async function checkOwner({ registry, transport }: SweeperServices, record: AgentRecord): Promise<void> {
  const sameRun = (current: AgentRecord | undefined) => current?.owner?.run === record.owner?.run;
  const online = await registry.isOnline(record);
  if (online === (record.missingSince !== undefined)) {
    const missingSince = online ? undefined : Date.now();
    await registry.update(record.id, (current) =>
      current && sameRun(current) ? { ...current, missingSince } : undefined,
    );
  } else if (record.missingSince && Date.now() - record.missingSince > transport.limits.outageGrace) {
    await registry.end(record.id, record.ephemeral === true, { reason: "lost" }, sameRun);
  }
}

async function hasExpired(
  { transport, stores }: SweeperServices,
  { id, mailbox, status, since }: AgentRecord,
): Promise<boolean> {
  const age = Date.now() - since;
  if (status === "terminated") return age > transport.limits.terminatedRetention;
  if (age <= transport.limits.offlineRetention) return false;
  const kept = await Promise.all([
    stores.mail.last(mailboxKey(id, mailbox)),
    stores.registry.last(`state.${token(id)}`),
    stores.registry.last(`parked.${token(id)}.*`),
  ]);
  return kept.every((entry) => entry === undefined);
}
