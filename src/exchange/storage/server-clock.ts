// The clock that stamps a stream's messages. With it, the age of a message needs no machine's clock to be right.
import type { JetStream } from "../nats/jetstream.js";

const READ_AGAIN_AFTER = 60_000;
/** A reading whose answer took longer than this is too rough to keep. */
const PROMPT = 100;

export class ServerClock {
  /** The server's time less `performance.now()`, and until when that may be used. */
  #known: { offset: number; until: number } | undefined;

  constructor(
    private readonly jetStream: JetStream,
    private readonly stream: string,
  ) {}

  /** Milliseconds since the server stored a message at this time. It errs only towards too few. */
  async ageOf(storedAt: number): Promise<number> {
    if (!this.#known || performance.now() > this.#known.until) {
      const askedAt = performance.now();
      const { ts } = await this.jetStream.run(({ requests }) => requests.streamInfo(this.stream));
      const now = performance.now();
      const keep = now - askedAt < PROMPT ? READ_AGAIN_AFTER : now - askedAt;
      this.#known = { offset: Date.parse(ts as string) - now, until: now + keep };
    }
    return Math.max(0, performance.now() + this.#known.offset - storedAt);
  }
}
