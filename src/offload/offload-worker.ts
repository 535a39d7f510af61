// The program of an offload thread.
import { importUserModule } from "../modules/user-module.js";
import { continuing } from "../telemetry/propagation.js";
import { adoptSetup, flushTelemetry, type PortableSetup } from "../telemetry/setup/setup.js";
import type { Headers } from "../wire/envelope.js";
import { LyceumError, quote } from "../wire/errors.js";
import { failed, type Outcome } from "../wire/outcome.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";

/** One piece of offloaded work. */
export interface OffloadRequest {
  url: string;
  exportName: string;
  body: Uint8Array;
  headers: Headers | undefined;
  setup: PortableSetup | undefined;
}

/** Telemetry is set up once for each thread, from the first request that has settings. */
let adopted: Promise<unknown> | undefined;

/** Imports the module, calls its function and encodes the outcome. */
export default async function work({ url, exportName, body, headers, setup }: OffloadRequest): Promise<Outcome> {
  if (setup) adopted ??= adoptSetup(setup);
  await adopted;
  try {
    const run = (await importUserModule(url))[exportName];
    if (typeof run !== "function") {
      throw new LyceumError("INVALID_ARGUMENT", `${url} exports no function ${quote(exportName)}. Check the name.`);
    }
    const result = await continuing(headers, () => run(...(decodeValue(body) as unknown[])));
    return { kind: "result", body: encodeValue(result, "result") };
  } catch (error) {
    return failed(error);
  } finally {
    // The result does not wait for the backend.
    void flushTelemetry();
  }
}
