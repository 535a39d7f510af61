// The wording and the level of what the library logs about the streams that hold a namespace's data.
import { logUntraced, throttled } from "./reports.js";

export const storageReport = {
  mended: (stream: string, settings: string) =>
    logUntraced("warn", "Settings of a stream that could lose data were changed", { stream, settings }),
  notMended: (stream: string, settings: string, reason: string) =>
    logUntraced("error", "A stream can lose data until it is given these settings", { stream, settings, reason }),
  weakness: (stream: string, reason: string) => logUntraced("warn", "A stream can lose data", { stream, reason }),
  notLowered: (stream: string, settings: string) =>
    logUntraced("warn", "A stream's limit was not lowered, since that would delete what it holds", {
      stream,
      settings,
    }),
  reserveUsed: (stream: string) =>
    logUntraced("error", "The NATS store is full, and its reserve is in use. Free some space or raise its limit", {
      stream,
    }),
  notRetained: (agent: string) =>
    logUntraced("warn", "The NATS store is short of room, so a terminated agent's data was deleted at once", {
      "lyceum.agent.id": agent,
    }),
  mailWentBack: (agent: string) =>
    logUntraced(
      throttled("mail-went-back") === "warn" ? "error" : "debug",
      "The NATS store has gone back in time, as after a restore or a power cut. Mail from before that may be lost",
      { "lyceum.agent.id": agent },
    ),
};
