// A host's report as it travels: JSON, compressed with gzip so that that of a large host fits in one message.
import { gunzipSync, gzipSync } from "node:zlib";
import { FORMAT } from "../../../wire/envelope.js";
import type { HostReport } from "../../../wire/health/host-report.js";

const MAX_UNPACKED = 2 ** 26;

export function encodeReport(report: HostReport): Uint8Array {
  return gzipSync(JSON.stringify(report), { level: 1 });
}

/** Undefined for the answer of a host that keeps no figures, or keeps them in a later format. */
export function readReport(bytes: Uint8Array): HostReport | undefined {
  try {
    const report = JSON.parse(gunzipSync(bytes, { maxOutputLength: MAX_UNPACKED }).toString());
    return report.v === FORMAT && [report.active, report.actions, report.losses].every(Array.isArray)
      ? report
      : undefined;
  } catch {
    return undefined;
  }
}
