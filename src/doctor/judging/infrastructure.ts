// Findings about what the agents rely on: the network, clocks, telemetry and storage.
import { quote } from "../../wire/errors.js";
import type { ActionHistory } from "../../wire/health/host-report.js";
import type { HostSnapshot, StoreSnapshot, SystemSnapshot } from "../../wire/health/snapshot.js";
import { agentsOn } from "./blocked-loops.js";
import type { Candidate } from "./candidate.js";
import { capitalised, count, hostName, listed, percent, sentence, size, time } from "./wording.js";

const SLOW_LINK = 40;
const SKEWED = 500;
const RECENT_LOSS = 60_000;
const STORE_FILLING = 0.7;
const STORE_FULL = 0.9;

export function judgeLink(host: HostSnapshot, snapshot: SystemSnapshot): Candidate[] {
  const { transit = 0, monitored } = host;
  if (transit < SLOW_LINK) return [];
  const callsOf = ({ periods }: ActionHistory) => periods.reduce((sum, { calls }) => sum + calls, 0);
  const [busiest] = host.actions.toSorted((a, b) => callsOf(b) - callsOf(a));
  const example = busiest?.periods.at(-1)?.slowest;
  const calls = busiest ? `Calls to ${busiest.type}/${busiest.action} and all others` : "Calls";
  const why = monitored
    ? "It is the link to the NATS server, and not that host's event loop."
    : "It has no monitor thread, so a slow link can't be told from a very busy host.";
  return [
    {
      kind: "slow-link",
      severity: "warning",
      message: `${calls} at ${hostName(host)} spend ${time(transit)} in transit. ${why}`,
      advice: "Check the network between that machine and the NATS server, or move the agents nearer.",
      agent: example?.agent ?? busiest?.agent ?? host.agents[0],
      action: busiest?.action,
      traceId: example?.traceId,
      weight: transit,
      subject: `${host.machine} ${Math.round(Math.log2(transit))}`,
      explains: agentsOn(host, snapshot),
    },
  ];
}

export function judgeClock(host: HostSnapshot): Candidate[] {
  const { ahead = 0, margin = 0 } = host.clock ?? {};
  if (Math.abs(ahead) - margin < SKEWED) return [];
  return [
    {
      kind: "clock",
      severity: "warning",
      message: `The clock of ${hostName(host)} is skewed: it is ${time(Math.abs(ahead))} ${ahead > 0 ? "ahead of" : "behind"} the NATS server's.`,
      advice: "Keep the machines' clocks in step, as with NTP. Log records and schedules go by them.",
      agent: host.agents[0],
      weight: Math.abs(ahead),
      subject: `${host.machine} ${Math.round(ahead / 10_000)}`,
    },
  ];
}

export function judgeTelemetry(host: HostSnapshot): Candidate[] {
  return host.losses
    .filter(({ age }) => age <= RECENT_LOSS)
    .map(({ destination, spans, logs, metrics, reason }) => {
      const amounts = [count(spans, "span"), count(logs, "log record"), count(metrics, "metric data point")];
      const lost = listed(amounts.filter((amount) => !amount.startsWith("0 ")));
      return {
        kind: "telemetry",
        severity: "warning",
        message: `${capitalised(hostName(host))} has dropped telemetry for ${destination}, ${lost} so far: ${sentence(reason)}`,
        advice: "Check that backend and its address. If it can't keep up, sample fewer traces. Calls are not affected.",
        agent: host.agents[0],
        weight: spans + logs + metrics,
        subject: destination,
      };
    });
}

export function judgeStore({ stream, bytes, messages, limit }: StoreSnapshot, { agents }: SystemSnapshot): Candidate[] {
  const share = limit ? bytes / Math.max(limit.bytes, 1) : 0;
  if (!limit || share < STORE_FILLING) return [];
  const mailed = stream.endsWith("_MAIL") ? agents.filter(({ mail }) => mail) : [];
  const [fullest] = mailed.toSorted((a, b) => (b.mail?.count ?? 0) - (a.mail?.count ?? 0));
  const backlog = fullest
    ? ` ${fullest.mail?.count} of them wait for ${quote(fullest.id)}, which is ${fullest.status}.`
    : "";
  return [
    {
      kind: "store",
      severity: share >= STORE_FULL ? "error" : "warning",
      message: `The store ${stream} is ${percent(Math.min(share, 1))} full: it holds ${size(bytes)} in ${count(messages, "message")}, and ${limit.setting} leaves it ${size(limit.bytes)}.${backlog}`,
      advice: fullest
        ? "Run or terminate the agents whose mail waits, or raise that limit."
        : "Raise that limit, or keep less: terminate unused agents, or shorten the retention limits.",
      agent: fullest?.id,
      action: fullest?.mail?.oldest?.action,
      weight: share,
    },
  ];
}
