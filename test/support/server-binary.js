import { findBinary } from "../../dist/src/exchange/embedded/binary.js";

/** Vitest's global set-up: on a new machine, fetches nats-server once, and not in every worker. */
export default async function setup() {
  await findBinary();
}
