// `lyceum dev`: runs nats-server and the collector for local development, and keeps their data between starts.
import { randomBytes } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { Subjects } from "../../../src/exchange/nats/subjects.js";
import { UsageError } from "../../command.js";
import { type LocalServers, startLocalServers } from "../../run/local-servers.js";
import { stopRequested } from "../../signals.js";
import { LiveNamespace } from "../../viewer/live-namespace.js";

export const usage = `Usage: lyceum dev [options]

Starts nats-server, the collector and the viewer on loopback, prints the variables that point a
program at them, and runs until Ctrl-C. Mailboxes, state, traces and the server's token are kept
in the data folder for the next start. The viewer shows the agents as they run, and can call them.

  --data FOLDER     Where to keep them (default: .lyceum)
  --nats-port PORT  The server's port, or 0 for a free one (default: 4222)
  --port PORT       The port for OTLP/HTTP and the viewer, or 0 for a free one (default: 4318)
  -n, --namespace NAME
                    The namespace whose agents the viewer shows (LYCEUM_NAMESPACE, else "default")
  --no-token        Let any process on this machine connect to the server
  --forward URL     Send a copy of all telemetry to this OTLP/HTTP endpoint
  --max-mib N       The most telemetry to keep, in MiB; the oldest goes first (default: 2048)
  --json            Print the addresses and variables as one line of JSON`;

const options = {
  data: { type: "string", default: ".lyceum" },
  "nats-port": { type: "string", default: "4222" },
  port: { type: "string", default: "4318" },
  namespace: { type: "string", short: "n" },
  "no-token": { type: "boolean" },
  forward: { type: "string" },
  "max-mib": { type: "string", default: "2048" },
  json: { type: "boolean" },
} as const;

export async function run(args: string[]): Promise<number> {
  const { values } = parseArgs({ args, options });
  const natsPort = wholeNumber("--nats-port", values["nats-port"], 0, 65_535);
  const port = wholeNumber("--port", values.port, 0, 65_535);
  const maxBytes = wholeNumber("--max-mib", values["max-mib"], 1, 2 ** 20) * 2 ** 20;
  const namespace = namespaceIn(values.namespace);
  const live = new LiveNamespace(namespace);
  const data = resolve(values.data);
  makeFolder(data);

  const servers = await startLocalServers(
    { port, dir: join(data, "telemetry"), maxBytes, forward: values.forward, live },
    () => ({
      port: natsPort,
      storeDir: join(data, "nats"),
      token: !values["no-token"] && lastingToken(join(data, "token")),
    }),
  ).catch(explainBusyPort);

  live.use(servers.server);
  if (namespace !== "default") servers.variables.LYCEUM_NAMESPACE = namespace;
  const link = `${servers.collector.url}${live.key ? `/#/now?key=${live.key}` : ""}`;

  const stopped = stopRequested();
  console.log(values.json ? JSON.stringify(summary(servers, data, link)) : banner(servers, data, link, values.forward));
  const failure = await Promise.race([stopped, servers.server.ended]);
  // With its server gone, the viewer's connection would wait for it to come back.
  const disconnected = live.close();
  if (failure === undefined) await disconnected;
  await servers.close();
  if (failure !== undefined) throw new Error(`nats-server stopped: ${failure}`);
  return 0;
}

function wholeNumber(option: string, text: string, least: number, most: number): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new UsageError(`${option} must be a whole number from ${least} to ${most}, not ${JSON.stringify(text)}.`);
}

function namespaceIn(flag: string | undefined): string {
  try {
    return new Subjects(flag ?? (process.env.LYCEUM_NAMESPACE || "default")).namespace;
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}

function makeFolder(data: string): void {
  try {
    if (mkdirSync(data, { recursive: true, mode: 0o700 })) writeFileSync(join(data, ".gitignore"), "*\n");
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    const reason = code === "EEXIST" || code === "ENOTDIR" ? "a file is in its way" : code;
    throw new Error(`The folder ${data} can't be made (${reason}). Name another with --data.`, { cause });
  }
}

/** The same token at every start, so that running programs reconnect and exported variables stay right. */
function lastingToken(file: string): string {
  if (!existsSync(file)) writeFileSync(file, `${randomBytes(24).toString("hex")}\n`, { mode: 0o600 });
  const token = readFileSync(file, "utf8").trim();
  if (/^[\w.-]+$/.test(token)) return token;
  throw new Error(`${file} must hold one word of letters and digits. Delete it to get a new token.`);
}

function explainBusyPort(cause: NodeJS.ErrnoException): never {
  const option =
    cause.code === "EADDRINUSE" ? "--port" : /Error listening on port/.test(cause.message) && "--nats-port";
  throw option ? new Error(`${cause.message}\n"${option} 0" takes a free port.`, { cause }) : cause;
}

function summary({ server, collector, variables }: LocalServers, data: string, viewerLink: string) {
  return { version: 1, nats: server.url, natsPid: server.pid, viewer: collector.url, viewerLink, data, variables };
}

function banner({ server, variables }: LocalServers, data: string, link: string, forward?: string): string {
  const assign = ([name, value]: [string, string]) =>
    process.platform === "win32" ? `  $env:${name} = "${value}"` : `  export ${name}=${value}`;
  return `NATS    ${server.url}
Viewer  ${link}
Data    ${data}${forward === undefined ? "" : `\nCopies  go to ${new URL(forward).origin}`}

In the shell that runs your program:

${Object.entries({ ...variables, OTEL_SERVICE_NAME: "app" })
  .map(assign)
  .join("\n")}
  node --import lyceum/register app.js

Ctrl-C stops the server and the collector.`;
}
