// Builds the snapshots that the doctor judges.
import { bucketOf } from "../../dist/src/wire/health/histogram.js";
import { noFigures } from "../../dist/src/wire/health/periods.js";

export function snapshot({ hosts = [host()], agents = [], stores = [] } = {}) {
  return { namespace: "shop", at: 0, hosts, agents, stores, maxMailbox: 1000, omissions: [] };
}

export function host(fields) {
  const names = { peer: "a", machine: "vm", pid: 7, agentCount: 2, agents: ["shop", "bank"] };
  return { ...names, state: "reporting", monitored: true, actions: [], stalls: [], losses: [], ...fields };
}

/** An agent of the type that its id suggests. With `calls` it is online and has that work. */
export function agent(id, { calls, awaited = [], maxConcurrency, queued, ...fields } = {}) {
  const type = id[0].toUpperCase() + id.slice(1).replace(/\W.*/, "");
  const inPhase = (wanted) => calls.filter(({ phase }) => phase === wanted).length;
  const counts = calls && { running: inPhase("running"), queued: queued ?? inPhase("queued"), tasks: 0 };
  const activity = calls && { id, type, state: "running", ...counts, maxConcurrency, calls, awaited };
  return { id, type, status: calls ? "online" : "offline", statusAge: 60_000, host: calls && "a", activity, ...fields };
}

export const work = (id, method, age, fields) => ({ id, method, phase: "running", age, ...fields });
export const request = (parent, id, agent, action, age) => ({ parent, id, agent, action, age, phase: "sent" });

/** An action's history. Each further argument is one second, oldest first: the own times of its calls, or `{ times, … }`. */
export function history(method, ...seconds) {
  const [type, action] = method.split("/");
  const agent = type.toLowerCase();
  const periods = seconds.map((second, index) => {
    const { times, ...fields } = Array.isArray(second) ? { times: second } : second;
    const own = {};
    for (const ms of times) own[bucketOf(ms)] = (own[bucketOf(ms)] ?? 0) + 1;
    const lastAge = (seconds.length - 1 - index) * 1000;
    const slowest = { agent, traceId: `trace-${index}`, own: Math.max(...times), total: Math.max(...times) };
    const split = { ...noFigures().times, own: times.reduce((sum, ms) => sum + ms) };
    const figures = { ...noFigures(), calls: times.length, own, total: own, times: split, slowest };
    return { ...figures, firstAge: lastAge + 1000, lastAge, ...fields };
  });
  return { type, action, agent, periods };
}

export const times = (count, ms) => Array(count).fill(ms);
