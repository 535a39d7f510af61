// Measures calls with large values.
import { randomUUID } from "node:crypto";
import { compare } from "../harness/statistics.js";

const MB = 1_000_000;
const OURS = "lyceum-values.js";
const BARE = "chunks.js";
/** Megabytes, and how many trips make a turn long enough to time. */
const SIZES = [
  [1, 20],
  [10, 4],
  [100, 1],
];

/** Sends a value as an argument and fetches it as a result. Gives the two measures. */
async function thereAndBack(pair, bytes) {
  const checksum = await pair.caller.ask("make", bytes);
  const there = await pair.measure(() => pair.caller.ask("put"));
  await pair.agent.ask("verify", checksum);
  await pair.caller.ask("drop");
  const back = await pair.measure(() => pair.caller.ask("get"));
  await pair.caller.ask("verify", checksum);
  await pair.both("drop");
  return [there, back];
}

/** The mean of the transfers in some trips. */
async function transferTime(pair, bytes, trips) {
  const transfers = [];
  for (let trip = 0; trip < trips; trip++) transfers.push(...(await thereAndBack(pair, bytes)));
  const mean = (read) => transfers.reduce((sum, transfer) => sum + read(transfer), 0) / transfers.length;
  const cpu = Object.keys(transfers[0].cpu).map((part) => [part, mean((transfer) => transfer.cpu[part])]);
  return { value: mean((transfer) => transfer.ms), cpu: Object.fromEntries(cpu) };
}

/** How far one trip lifts the resident memory of a new process, as an old one would reuse what it had freed. */
async function peakMemory(rig, file, server, bytes) {
  const pair = await rig.pair(file, server, { namespace: randomUUID() });
  await thereAndBack(pair, 1000);
  const before = await pair.both("resetPeak");
  await thereAndBack(pair, bytes);
  const peaks = await pair.both("peak");
  await pair.stop();
  return { value: Math.max(...peaks.map((peak, side) => peak - before[side])) / MB };
}

/** The time and the peak memory of 1 MB, 10 MB and 100 MB values. */
export async function values(rig) {
  const server = await rig.server();
  const ours = await rig.pair(OURS, server);
  const bare = await rig.pair(BARE, server);
  const figures = [];
  const rows = [];
  for (const [megabytes, fullTrips] of rig.quick ? SIZES.slice(0, -1) : SIZES) {
    const [size, bytes, trips] = [`${megabytes} MB`, megabytes * MB, Math.ceil(rig.scaled(fullTrips))];
    const times = await rig.takeTurns("ms", [
      { name: `Lyceum, ${size}`, pair: ours, turn: () => transferTime(ours, bytes, trips) },
      { name: `Bare chunks, ${size}`, turn: () => transferTime(bare, bytes, trips) },
    ]);
    const [peak, barePeak] = await rig.takeTurns("MB", [
      { name: `Lyceum, peak memory for ${size}`, turn: () => peakMemory(rig, OURS, server, bytes), warmUp() {} },
      { name: `Bare chunks, peak memory for ${size}`, turn: () => peakMemory(rig, BARE, server, bytes), warmUp() {} },
    ]);
    figures.push(...times, peak, barePeak);
    rows.push(
      compare(`${size} value: time against bare chunks`, ...times, { atMost: 1.5 }),
      compare(`${size} value: peak memory against bare chunks`, peak, barePeak, { atMost: 1.5 }),
    );
  }
  return { figures, rows };
}
