// The OTLP/HTTP endpoints: reads each export request within bounded memory, stores it, and answers.
import type { IncomingMessage, ServerResponse } from "node:http";
import { promisify } from "node:util";
import { gunzip } from "node:zlib";
import { BadData, isFields, refuse } from "../otlp/fields.js";
import { decodeRequest, encodeAnswer } from "../otlp/protobuf.js";
import { readRequest } from "../otlp/request.js";
import type { StoredSignal } from "../otlp/shapes.js";
import type { TraceStore } from "../store/trace-store.js";
import type { Forwarder } from "./forwarder.js";

/** The largest request body, before and after decompression, as OTLP recommends. */
const MAX_BODY_BYTES = 20 * 2 ** 20;

/** The most fields or objects in a request. Two bytes can make an object, so size alone does not bound memory. */
const MAX_PARTS = 1_000_000;

/** The most bytes of all the requests being read at once. */
const MAX_PENDING_BYTES = 128 * 2 ** 20;

const [JSON_TYPE, PROTOBUF_TYPE] = ["application/json", "application/x-protobuf"];

/** The `google.rpc.Code` of each HTTP status. */
const RPC_CODES: Record<number, number> = { 400: 3, 405: 12, 413: 8, 415: 3, 503: 14 };

class Refusal extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

function tooLarge(what = `${MAX_BODY_BYTES / 2 ** 20} MiB`): Refusal {
  return new Refusal(413, `the request holds more than ${what}; export smaller batches`);
}

function parse(body: Buffer, type: string, signal: StoredSignal | "metrics"): unknown {
  let parts = 0;
  const count = () => {
    if (++parts > MAX_PARTS) throw tooLarge(`${MAX_PARTS.toLocaleString("en-US")} fields`);
  };
  if (type === PROTOBUF_TYPE) return decodeRequest(body, signal, count);
  for (const bracket of [0x7b, 0x5b]) {
    for (let at = body.indexOf(bracket); at >= 0; at = body.indexOf(bracket, at + 1)) count();
  }
  try {
    return body.length === 0 ? {} : JSON.parse(new TextDecoder().decode(body));
  } catch (error) {
    throw new BadData(`the body is not JSON (${(error as Error).message})`);
  }
}

/** Answers OTLP/HTTP export requests. */
export class OtlpReceiver {
  readonly #store: TraceStore;
  readonly #forwarder: Forwarder | undefined;
  readonly #warn: (message: string) => void;
  /** The bytes received so far of all the requests that are still being read. */
  #pending = 0;
  /** Resolves when the last body that is queued for decompression is done. It never rejects. */
  #inflating: Promise<unknown> = Promise.resolve();

  constructor(store: TraceStore, forwarder: Forwarder | undefined, warn: (message: string) => void) {
    this.#store = store;
    this.#forwarder = forwarder;
    this.#warn = warn;
  }

  /** Stores one request and answers in its own encoding. It never rejects. */
  async receive(request: IncomingMessage, response: ServerResponse, signal: StoredSignal | "metrics"): Promise<void> {
    const type = request.headers["content-type"]?.split(";")[0]?.trim().toLowerCase() ?? "";
    const answer = (status: number, json: object, protobuf: () => Uint8Array) => {
      response.writeHead(status, {
        "content-type": type === PROTOBUF_TYPE ? PROTOBUF_TYPE : JSON_TYPE,
        ...(status === 405 && { allow: "POST" }),
        ...(status === 503 && { "retry-after": "1" }),
      });
      response.end(type === PROTOBUF_TYPE ? protobuf() : JSON.stringify(json));
    };
    try {
      const { rejected, reason: errorMessage } = await this.#accept(request, type, signal);
      if (rejected === 0) return answer(200, {}, () => new Uint8Array());
      this.#warn(`Left out invalid ${signal === "traces" ? "spans" : "log records"}: ${errorMessage}.`);
      const counter = signal === "traces" ? "rejectedSpans" : "rejectedLogRecords";
      answer(200, { partialSuccess: { [counter]: String(rejected), errorMessage } }, () =>
        encodeAnswer("Response", { partialSuccess: { rejected, errorMessage } }),
      );
    } catch (error) {
      if (request.readableAborted) return;
      // Anything else is the store's failure, such as a full disk, and the sender may try again.
      const status = error instanceof Refusal ? error.status : error instanceof BadData ? 400 : 503;
      const failure = { code: RPC_CODES[status], message: (error as Error).message };
      if (status !== 405) this.#warn(`Refused a request to /v1/${signal}: ${failure.message}.`);
      answer(status, failure, () => encodeAnswer("Status", failure));
    }
  }

  async #accept(request: IncomingMessage, type: string, signal: StoredSignal | "metrics") {
    const encoding = request.headers["content-encoding"]?.trim().toLowerCase() || "identity";
    if (request.method !== "POST") throw new Refusal(405, "OTLP is sent with POST");
    if (type !== JSON_TYPE && type !== PROTOBUF_TYPE) {
      throw new Refusal(415, `Content-Type must be ${PROTOBUF_TYPE} or ${JSON_TYPE}`);
    }
    if (encoding !== "identity" && encoding !== "gzip")
      throw new Refusal(415, "Content-Encoding must be gzip or absent");
    const sent = await this.#read(request);
    const decoded = parse(encoding === "gzip" ? await this.#inflate(sent) : sent, type, signal);
    if (!isFields(decoded)) refuse("the request", "an object", decoded);
    const contents = signal === "metrics" ? { batches: [], rejected: 0, reason: "" } : readRequest(decoded, signal);
    this.#store.add(contents.batches);
    this.#forwarder?.send({ signal, body: sent, type, gzipped: encoding === "gzip", via: request.headers.via });
    return contents;
  }

  /** After a refusal the rest of the body is discarded, not cut off, so that the sender can read the answer. */
  #read(request: IncomingMessage): Promise<Buffer> {
    if (Number(request.headers["content-length"]) > MAX_BODY_BYTES) throw tooLarge();
    let size = 0;
    return new Promise<Buffer>((resolve, reject) => {
      const chunks: Buffer[] = [];
      const take = (chunk: Buffer) => {
        chunks.push(chunk);
        size += chunk.length;
        this.#pending += chunk.length;
        if (size <= MAX_BODY_BYTES && this.#pending <= MAX_PENDING_BYTES) return;
        request.off("data", take).resume();
        chunks.length = 0;
        reject(size > MAX_BODY_BYTES ? tooLarge() : new Refusal(503, "too many requests are arriving at once"));
      };
      request.on("data", take).on("error", reject);
      request.on("end", () => resolve(Buffer.concat(chunks)));
    }).finally(() => {
      this.#pending -= size;
    });
  }

  /** Decompresses one body at a time, since many small ones could each grow to the limit. */
  #inflate(body: Buffer): Promise<Buffer> {
    const inflated = this.#inflating
      .then(() => promisify(gunzip)(body, { maxOutputLength: MAX_BODY_BYTES }))
      .catch((error: NodeJS.ErrnoException) => {
        throw error.code === "ERR_BUFFER_TOO_LARGE"
          ? tooLarge()
          : new BadData(`the body is not gzip (${error.message})`);
      });
    this.#inflating = inflated.then(
      () => {},
      () => {},
    );
    return inflated;
  }
}
