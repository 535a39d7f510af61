// Gives a durable task's function the outcomes of its steps: first those that are recorded, then new ones.
//
// Outcomes reach the function in the order in which they were stored, each in its own turn of the event loop. That
// holds in the first run as in every later one, so steps that run side by side, or race, go the same way each time.
import { Deferred } from "../../async/deferred.js";
import { nextTurn, realTimers } from "../../async/timers.js";
import type { JournalEntry } from "../../exchange/storage/task-journal.js";
import type { Outcome } from "../../wire/outcome.js";

/** How long the function may wait for something while it has not asked for the step that is next in the record. */
const MISFIT_AFTER = 1000;

interface ReplayPeers {
  /** Stores an entry. False means that it could not be, and that the replay has been frozen. */
  store(entry: JournalEntry): Promise<boolean>;
  /** The function waits for `asked`, but the record goes on with `recorded`. */
  misfit(recorded: string, asked: string): void;
}

export class Replay {
  /** The entries that the function has not been given yet, in their stored order from `#next` on. */
  readonly #entries: (JournalEntry | undefined)[];
  #next = 0;
  /** The keys that are stored or being stored, and that the function has not asked for yet. */
  readonly #unasked: Set<string>;
  /** What the function waits for, by key. */
  readonly #waiting = new Map<string, Deferred<Outcome>>();
  /** New work. It starts once the whole record has been asked for, so a replay that does not fit has no effects. */
  readonly #heldBack: (() => void)[] = [];
  #writes: Promise<boolean> = Promise.resolve(true);
  #unstored = 0;
  #state: "idle" | "delivering" | "frozen" = "idle";
  #misfitTimer: NodeJS.Timeout | undefined;

  constructor(
    entries: JournalEntry[],
    private readonly peers: ReplayPeers,
  ) {
    this.#entries = entries;
    this.#unasked = new Set(entries.map(({ key }) => key));
  }

  /** How many entries are stored. */
  get length(): number {
    return this.#entries.length;
  }

  /** Whether an outcome is on its way to the store or to the function. */
  get isBusy(): boolean {
    return this.#unstored > 0 || this.#next < this.#entries.length || this.#state === "delivering";
  }

  get isDelivering(): boolean {
    return this.#state === "delivering";
  }

  /** A recorded key that the function has not asked for, if there is one. */
  get firstUnasked(): string | undefined {
    return this.#unasked.values().next().value;
  }

  /** The outcome for a key. If none is recorded, `start` is called, and must see to it that `record` is. */
  outcomeOf(key: string, start: () => void): Promise<Outcome> {
    const outcome = new Deferred<Outcome>();
    this.#waiting.set(key, outcome);
    if (!this.#unasked.delete(key)) this.#heldBack.push(start);
    this.#advance();
    return outcome.promise;
  }

  /** Stores an outcome, and then gives it to the function. False if it could not be stored. */
  record(key: string, outcome: Outcome): Promise<boolean> {
    // A reply may come before the replay has reached its question.
    if (!this.#waiting.has(key)) this.#unasked.add(key);
    this.#unstored++;
    this.#writes = this.#writes.then(async (earlierAreStored) => {
      const isStored = earlierAreStored && (await this.peers.store({ key, outcome }));
      this.#unstored--;
      if (isStored) this.#entries.push({ key, outcome });
      this.#advance();
      return isStored;
    });
    return this.#writes;
  }

  /** Resolves when the outcomes given to `record` so far are stored, or can't be. */
  async written(): Promise<void> {
    await this.#writes;
  }

  /** The function gets nothing more, and no new work starts. With an error, what it waits for rejects. */
  freeze(error?: unknown): void {
    this.#state = "frozen";
    realTimers.clearTimeout(this.#misfitTimer);
    if (error !== undefined) for (const outcome of this.#waiting.values()) outcome.reject(error);
  }

  #advance(): void {
    if (this.#state === "frozen") return;
    if (this.#unasked.size === 0) for (const start of this.#heldBack.splice(0)) start();
    if (this.#state !== "idle") return;
    realTimers.clearTimeout(this.#misfitTimer);
    const entry = this.#entries[this.#next];
    if (!entry) return;
    const [asked] = this.#waiting.keys();
    if (this.#waiting.has(entry.key)) void this.#deliver(entry);
    else if (asked) this.#misfitTimer = realTimers.setTimeout(() => this.peers.misfit(entry.key, asked), MISFIT_AFTER);
  }

  async #deliver({ key, outcome }: JournalEntry): Promise<void> {
    this.#state = "delivering";
    await nextTurn();
    if (this.#state !== "delivering") return;
    this.#entries[this.#next++] = undefined;
    this.#waiting.get(key)?.resolve(outcome);
    this.#waiting.delete(key);
    // The function goes on in microtasks, and counts as busy until they have run.
    await nextTurn();
    if (this.#state !== "delivering") return;
    this.#state = "idle";
    this.#advance();
  }
}
