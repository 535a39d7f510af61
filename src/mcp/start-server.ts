// `startMcpServer`: checks the options, puts the parts of a server together, and closes them in order.
import type { Manager } from "../agent/manager.js";
import { scopes } from "../agent/scope.js";
import { Deferred } from "../async/deferred.js";
import { onAbort, within } from "../async/timers.js";
import { HTTP_OPTIONS } from "../http/options.js";
import type { AgentManager } from "../manager/agent-manager.js";
import { reserveStdout } from "../manager/executors/reserved-stdout.js";
import { untraced } from "../telemetry/spans.js";
import { LyceumError } from "../wire/errors.js";
import { checkKeys, checkNumber } from "../wire/option-checks.js";
import { AskedQuestions } from "./asked-questions.js";
import { offeredAgents } from "./offered-agent.js";
import { serverMaker } from "./protocol-server.js";
import { loadMcpSdk } from "./sdk.js";
import { ToolCalls } from "./tool-calls.js";
import { ToolCatalog } from "./tool-catalog.js";
import type { McpEndpoint } from "./transports/endpoint.js";
import { HttpEndpoint } from "./transports/http-endpoint.js";
import { StdioEndpoint } from "./transports/stdio-endpoint.js";
import type { McpOptions, McpServer } from "./types.js";

/** Serves agents' actions as MCP tools: over Streamable HTTP if there is a `port`, and else over stdio. */
export async function startMcpServer(manager: Manager, options: McpOptions): Promise<McpServer> {
  checkKeys("startMcpServer()", options ?? {}, ["agents", "maxResultLength", ...HTTP_OPTIONS]);
  // Requests inherit the async context in which the server began to listen, so start it outside any trace or action.
  return untraced(() => scopes.run(undefined, () => start(manager, options ?? {})));
}

async function start(manager: Manager, options: McpOptions): Promise<McpServer> {
  const { port, maxResultLength, shutdownGrace } = options;
  const agents = offeredAgents(manager, options.agents);
  checkNumber("maxResultLength", maxResultLength, 1);
  checkNumber("shutdownGrace", shutdownGrace, 0);
  if (port === undefined) {
    const forHttp = HTTP_OPTIONS.find((name) => name !== "shutdownGrace" && options[name] !== undefined);
    if (forHttp) throw new LyceumError("INVALID_ARGUMENT", `${forHttp} is an option for HTTP. Give a port too.`);
    reserveStdout();
  }
  const sdk = await loadMcpSdk();
  // The manager may be from another copy of the package, and only its own class can read its fields.
  const { caller } = (manager.constructor as typeof AgentManager).membershipOf(manager);
  const { stores, transport } = caller.exchange;
  const questions = new AskedQuestions(stores.tasks);
  const calls = new ToolCalls({ sdk, questions, task: (id) => caller.task(id), maxResultLength });
  const catalog = new ToolCatalog(agents, () => endpoint.toolsChanged());
  const makeServer = serverMaker(sdk, catalog, calls);
  const endpoint: McpEndpoint =
    port === undefined
      ? new StdioEndpoint(sdk, makeServer, { grace: shutdownGrace, ended: (grace) => void close(grace) })
      : new HttpEndpoint(sdk, makeServer, options);

  const closed = new Deferred();
  let closing: Promise<void> | undefined;
  function close(grace = endpoint.grace): Promise<void> {
    if (grace === 0) calls.stop();
    closing ??= (async () => {
      unlisten();
      catalog.close();
      const drained = endpoint.drain();
      await within(grace, drained);
      calls.stop();
      await endpoint.close();
    })().finally(() => closed.resolve());
    return closing;
  }

  await catalog.load();
  transport.signal.throwIfAborted();
  await endpoint.open();
  catalog.watch();
  const unlisten = onAbort(transport.signal, () => void close(0));
  if (transport.signal.aborted) await close(0);
  const { url, port: chosenPort } = endpoint;
  return { url, port: chosenPort, closed: closed.promise, close: () => close(), [Symbol.asyncDispose]: () => close() };
}
