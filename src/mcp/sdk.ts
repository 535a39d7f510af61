// Loads MCP's official SDK. It is an optional peer, so all other files import only its types.
import type * as main from "@modelcontextprotocol/server";
import type * as stdio from "@modelcontextprotocol/server/stdio";
import { LyceumError } from "../wire/errors.js";

const PACKAGE = "@modelcontextprotocol/server";

/** The exports of those of the SDK's entry points that are used here. */
export type McpSdk = typeof main & typeof stdio & { validator: main.jsonSchemaValidator };

export async function loadMcpSdk(): Promise<McpSdk> {
  try {
    // A bundler passes over a missing package only if its import stands directly in a try.
    const sdk = await import("@modelcontextprotocol/server");
    const { serveStdio, StdioServerTransport } = await import("@modelcontextprotocol/server/stdio");
    const { CfWorkerJsonSchemaValidator } = await import("@modelcontextprotocol/server/validators/cf-worker");
    // The default validator compiles each schema and keeps it for good. This one keeps nothing.
    return { ...sdk, serveStdio, StdioServerTransport, validator: new CfWorkerJsonSchemaValidator() };
  } catch (cause) {
    if (!/MODULE_NOT_FOUND|PATH_NOT_EXPORTED/.test(String((cause as NodeJS.ErrnoException)?.code))) throw cause;
    const message = `Serving MCP needs the package ${PACKAGE}, 2.6 or later. Install it with: npm install ${PACKAGE}`;
    throw new LyceumError("UNAVAILABLE", message, { cause });
  }
}
