// Values far larger than a NATS message travel like any other, up to `limits.maxValueBytes` (256 MiB by default).
import { Agent, action, connect } from "lyceum";

class Spectrometer extends Agent {
  normalize = action((counts) => counts.map((count) => count / 4));
}

const MiB = 1024 * 1024;
const manager = await connect({ embedded: true, limits: { maxValueBytes: 32 * MiB } });
const spectrometer = await manager.launch(Spectrometer);

const spectrum = await spectrometer.normalize(new Float64Array(2 * MiB).fill(3));
console.log(spectrum.constructor.name, `${spectrum.byteLength / MiB} MiB`, spectrum.at(-1));

// Past the limit the call fails before anything is sent.
await spectrometer.normalize(new Float64Array(5 * MiB)).catch((error) => console.log(error.code));
await manager.close();

// Output:
// Float64Array 16 MiB 0.75
// TOO_LARGE
