import { Agent, action } from "lyceum";
import { Indexer } from "./indexer.js";
import { Reader } from "./reader.js";

const FILES_AT_ONCE = 3;

/** Has a reader measure each file, then an indexer compare them. Both stop when the coordinator does. */
export class Coordinator extends Agent {
  #base;
  #reader;
  #indexer;

  constructor(base) {
    super();
    this.#base = base;
  }

  async onStart() {
    [this.#reader, this.#indexer] = await Promise.all([
      this.manager.launch(Reader, { executor: "process", args: [this.#base] }),
      this.manager.launch(Indexer, { executor: "process" }),
    ]);
  }

  survey = action(async (paths) => {
    const outcomes = await this.#readAll([...new Set(paths)]);
    const documents = outcomes.filter((outcome) => !outcome.failure);

    await this.#indexer.index(new Map(documents.map(({ path, terms }) => [path, terms])));
    const [keywords, closest] = await Promise.all([this.#indexer.keywords(4), this.#indexer.closestPair()]);

    return {
      documents: documents.map(({ terms, ...measures }) => ({ ...measures, keywords: keywords.get(measures.path) })),
      failures: outcomes.filter((outcome) => outcome.failure),
      closest,
    };
  });

  async #readAll(paths) {
    const outcomes = [];
    const queue = paths.entries();
    const lane = async () => {
      for (const [place, path] of queue) {
        outcomes[place] = await this.#reader.read(path).catch((error) => {
          this.log.warn("going on without a file", { path });
          return { path, failure: error.message };
        });
      }
    };
    await Promise.all(Array.from({ length: FILES_AT_ONCE }, lane));
    return outcomes;
  }
}
