// `manager.stats()`: asks an agent how busy it is, and counts its mail.
import type { AgentStats } from "../agent/manager.js";
import type { Exchange } from "../exchange/exchange.js";
import { unknownAgent } from "../exchange/registry/agent-errors.js";
import { countMail } from "../exchange/registry/mail-inspection.js";
import { asControl, type CallAgent } from "../handle/handle-proxy.js";
import type { Inspection } from "../runtime/lifecycle/inspection.js";
import { hasCode } from "../wire/errors.js";

/** How much work an agent has now. One that takes no calls has only its mail. */
export async function statsOf(exchange: Exchange, call: CallAgent, id: string): Promise<AgentStats> {
  const record = await exchange.registry.read(id);
  if (!record) throw unknownAgent(id);
  const asked = call(id, record.type, "$inspect", [0], asControl()).catch((error) => {
    if (!hasCode(error, "AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST")) throw error;
  });
  const [inspection, mail] = await Promise.all([asked, countMail(exchange, record)]);
  const { running = 0, queued = 0, tasks = 0 } = (inspection ?? {}) as Partial<Inspection>;
  return { running, queued, tasks, mail };
}
