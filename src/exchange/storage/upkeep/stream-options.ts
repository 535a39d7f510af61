// What users can choose of a namespace's streams.
import { LyceumError } from "../../../wire/errors.js";
import type { Limits } from "../../../wire/limits.js";
import { checkKeys, checkName, checkNumber } from "../../../wire/option-checks.js";

/** The sizes and the place of a namespace's streams. Giving one changes it for everyone. */
export interface StreamChoices {
  /** The most bytes in each stream. By default there is no size, unless the account demands one. */
  maxBytes?: { registry?: number; mail?: number; tasks?: number; schedules?: number };
  /** The cluster that keeps the streams, and the tags that its servers must have. */
  placement?: { cluster?: string; tags?: string[] };
}

/** What the user chose of the settings that belong to the whole namespace. */
export interface StreamOptions extends StreamChoices, Partial<Pick<Limits, "maxMailbox" | "taskRetention">> {
  replicas?: number;
}

const NAMES = ["registry", "mail", "tasks", "schedules"];
const SMALLEST_STREAM = 64 * 1024;

/** Checks the option `streams` of `connect`. */
export function checkStreamChoices(choices: StreamChoices = {}): StreamChoices {
  checkKeys("streams", choices, ["maxBytes", "placement"]);
  const { maxBytes = {}, placement = {} } = choices;
  checkKeys("streams.maxBytes", maxBytes, NAMES);
  for (const [name, size] of Object.entries(maxBytes)) {
    checkNumber(`streams.maxBytes.${name}`, size, SMALLEST_STREAM, Number.MAX_SAFE_INTEGER);
  }
  checkKeys("streams.placement", placement, ["cluster", "tags"]);
  const { cluster, tags = [] } = placement;
  if (cluster !== undefined) checkName("streams.placement.cluster", cluster);
  if (!Array.isArray(tags))
    throw new LyceumError("INVALID_ARGUMENT", "streams.placement.tags must be an array of text.");
  for (const tag of tags) checkName("Each of streams.placement.tags", tag);
  return choices;
}
