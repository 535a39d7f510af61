// A telemetry endpoint that only counts the spans it receives.
import { once } from "node:events";
import { createServer } from "node:http";

/** The path from an ExportTraceServiceRequest to its spans: resource_spans, scope_spans, spans. */
const SPAN_FIELDS = [1, 2, 2];
const ZIPKIN_SPAN = Buffer.from('"traceId":');

/** Counts the messages at a path of field numbers, stepping over their content. */
function countMessages(bytes, start, end, [wanted, ...deeper]) {
  let at = start;
  let count = 0;
  const varint = () => {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = bytes[at++] ?? 0;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  };
  while (at < end) {
    const tag = varint();
    const length = varint();
    if ((tag & 7) !== 2 || at + length > end) throw new Error("not an OTLP trace request in protobuf");
    if (tag >> 3 === wanted) count += deeper.length > 0 ? countMessages(bytes, at, at + length, deeper) : 1;
    at += length;
  }
  return count;
}

function countSpans(path, body) {
  if (path === "/v1/traces") return countMessages(body, 0, body.length, SPAN_FIELDS);
  if (path !== "/api/v2/spans") return 0;
  let count = 0;
  for (let at = body.indexOf(ZIPKIN_SPAN); at >= 0; at = body.indexOf(ZIPKIN_SPAN, at + 1)) count++;
  return count;
}

/** Takes OTLP over HTTP and Zipkin's JSON, and counts spans without decoding them, to leave the cores to others. */
export async function startSink() {
  const sink = { spans: 0 };
  const server = createServer({ keepAliveTimeout: 600_000 }, (request, response) => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk));
    request.on("end", () => {
      try {
        sink.spans += countSpans(request.url, Buffer.concat(chunks));
      } catch {
        response.statusCode = 400;
      }
      response.end();
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  sink.url = `http://127.0.0.1:${server.address().port}`;
  sink.stop = () => server.close().closeAllConnections();
  return sink;
}
