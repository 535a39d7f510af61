// Surveys text files with three agents in three processes. Run it with `lyceum demo [files…]`.
import { parseArgs } from "node:util";
import { connect } from "lyceum";
import { startTelemetry } from "lyceum/instrumentation";
import { Coordinator } from "./coordinator.js";
import { formatSurvey } from "./table.js";

const { values, positionals } = parseArgs({ options: { base: { type: "string" } }, allowPositionals: true });

// `lyceum demo` or `lyceum/register` says where telemetry goes. This adds that each type of agent is a service in it.
startTelemetry({ endpoint: false, servicePerAgentType: true });

const manager = await connect();
try {
  const coordinator = await manager.launch(Coordinator, { args: [values.base ?? "."] });
  const survey = await coordinator.survey(positionals);
  console.log(formatSurvey(survey));
  if (survey.failures.length > 0) process.exitCode = 1;
} finally {
  await manager.close();
}
