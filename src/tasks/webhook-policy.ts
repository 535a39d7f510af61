// The private addresses that webhooks may be posted to: reading the list from the options, and matching against it.
import { BlockList, isIP } from "node:net";
import type { WebhookOptions } from "../agent/task.js";
import { LyceumError, quote } from "../wire/errors.js";
import { checkKeys } from "../wire/option-checks.js";

/** The entries that the options or else the environment allow, checked. */
export function allowedBy(options: WebhookOptions = {}): string[] {
  checkKeys("webhooks", options ?? {}, ["allow"]);
  const allow = options?.allow ?? (process.env.LYCEUM_WEBHOOK_ALLOW ?? "").split(/[\s,]+/).filter(Boolean);
  if (!Array.isArray(allow)) {
    throw new LyceumError("INVALID_ARGUMENT", 'webhooks.allow must be an array, such as ["127.0.0.1"].');
  }
  allowList(allow);
  return [...allow];
}

/** Tells whether an IP address is among the entries. */
export function allowList(entries: string[]): (address: string) => boolean {
  const list = new BlockList();
  for (const entry of entries) {
    const [, address = "", bits] = /^([^/]*)(?:\/(\d{1,3}))?$/.exec(String(entry)) ?? [];
    const most = isIP(address) === 6 ? 128 : 32;
    if (!isIP(address) || Number(bits) > most) {
      throw new LyceumError(
        "INVALID_ARGUMENT",
        `webhooks.allow and LYCEUM_WEBHOOK_ALLOW take IP addresses and ranges such as "10.0.0.0/8", but got ${quote(String(entry))}.`,
      );
    }
    list.addSubnet(address, Number(bits ?? most), familyOf(address));
  }
  return (address) => list.check(address, familyOf(address));
}

function familyOf(address: string) {
  return isIP(address) === 6 ? "ipv6" : "ipv4";
}
