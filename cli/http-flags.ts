// The flags of the commands that serve agents over HTTP.
import { readFile } from "node:fs/promises";
import type { parseArgs } from "node:util";
import type { HttpOptions } from "../src/http/options.js";
import { messageOf, quote } from "../src/wire/errors.js";
import { UsageError } from "./command.js";
import { timeoutIn } from "./live/flags.js";

export const HTTP_FLAGS = {
  host: { type: "string" },
  port: { type: "string" },
  url: { type: "string" },
  tokens: { type: "string" },
  origin: { type: "string", multiple: true },
  "tls-cert": { type: "string" },
  "tls-key": { type: "string" },
  "max-body": { type: "string" },
  "max-requests": { type: "string" },
  "max-per-caller": { type: "string" },
  "max-per-minute": { type: "string" },
  grace: { type: "string" },
} as const;

/** It leaves out `--port`, whose meaning differs between the commands. */
export const HTTP_USAGE = `  --host HOST           The address to listen on (127.0.0.1). Any but a
                        loopback address needs tokens
  --url URL             The address that callers use, behind a proxy
  --tokens FILE         A JSON object with each caller's bearer token by its
                        name; or set LYCEUM_GATEWAY_TOKEN for one caller
  --origin ORIGIN       Let the web pages of this origin call; repeat for more
  --tls-cert FILE       Serve HTTPS with this certificate chain, in PEM
  --tls-key FILE        The certificate's private key, in PEM
  --max-body BYTES      The largest request (4194304)
  --max-requests N      How many requests may be open at once (1024, or 2048
                        with several callers)
  --max-per-caller N    How many of them one caller may have (1024, or all if
                        --max-requests is given)
  --max-per-minute N    How many requests one caller may make in a minute
  --grace TIME          How long a stop waits for the open requests (5s)`;

type HttpFlags = ReturnType<typeof parseArgs<{ options: typeof HTTP_FLAGS }>>["values"];

/** Without `--tokens`, the environment variable `tokenVariable` may hold the token of a single caller. */
export async function httpOptionsIn(flags: HttpFlags, tokenVariable = "LYCEUM_GATEWAY_TOKEN"): Promise<HttpOptions> {
  const count = (flag: Exclude<keyof HttpFlags, "origin">) => {
    const text = flags[flag];
    if (text === undefined || /^\d+$/.test(text)) return text === undefined ? undefined : Number(text);
    throw new UsageError(`--${flag} takes a whole number, but got ${quote(text)}.`);
  };
  return {
    host: flags.host,
    port: count("port"),
    url: flags.url,
    tokens: await readTokens(flags.tokens, process.env[tokenVariable]),
    origins: flags.origin,
    tls: await readTls(flags["tls-cert"], flags["tls-key"]),
    maxBodyBytes: count("max-body"),
    maxRequests: count("max-requests"),
    maxRequestsPerCaller: count("max-per-caller"),
    maxRequestsPerMinute: count("max-per-minute"),
    shutdownGrace: flags.grace === undefined ? undefined : timeoutIn(flags.grace, "--grace"),
  };
}

async function readTokens(file: string | undefined, token: string | undefined): Promise<HttpOptions["tokens"]> {
  if (file === undefined) return token ? { default: token } : undefined;
  const text = await read("--tokens", file);
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message would quote the file, which holds secrets.
    throw new UsageError(`${quote(file)} must hold a JSON object, such as {"partner": "its token"}.`);
  }
}

async function readTls(cert: string | undefined, key: string | undefined): Promise<HttpOptions["tls"]> {
  if (cert === undefined && key === undefined) return undefined;
  if (cert === undefined || key === undefined) throw new UsageError("Give both --tls-cert and --tls-key.");
  return { cert: await read("--tls-cert", cert), key: await read("--tls-key", key) };
}

/** A file's text, without the byte order mark that some editors put first. */
async function read(flag: string, file: string): Promise<string> {
  try {
    return new TextDecoder().decode(await readFile(file));
  } catch (error) {
    throw new UsageError(`The file of ${flag} can't be read: ${messageOf(error)}`);
  }
}
