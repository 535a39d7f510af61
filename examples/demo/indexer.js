import { Agent, action } from "lyceum";

const COMMON = new Set(
  `about after all also and any are been before both but can does each for from had has have her his how into its may
  more not one only our own she such than that the their them then there these they this too two use was were what when
  where which who will with would you your`.split(/\s+/),
);

/** Keeps a TF-IDF vector for each document, and answers questions from them. */
export class Indexer extends Agent {
  static module = import.meta.url;

  /** By path: the weight of each term, as a vector of length one. */
  #vectors = new Map();

  index = action((documents) => {
    const spread = new Map();
    for (const terms of documents.values()) {
      for (const term of terms.keys()) spread.set(term, (spread.get(term) ?? 0) + 1);
    }
    this.#vectors.clear();
    for (const [path, terms] of documents) {
      const weights = [...terms]
        .filter(([term]) => term.length > 2 && /^\p{L}/u.test(term) && !COMMON.has(term))
        .map(([term, count]) => [term, count * Math.log(1 + documents.size / spread.get(term))]);
      const length = Math.sqrt(weights.reduce((sum, [, weight]) => sum + weight ** 2, 0));
      this.#vectors.set(path, new Map(weights.map(([term, weight]) => [term, weight / length])));
    }
    this.log.info("indexed", { documents: documents.size, terms: spread.size });
  });

  /** For each document, the terms that set it apart from the others. */
  keywords = action((count) => {
    const heaviest = (vector) => [...vector.keys()].sort((a, b) => vector.get(b) - vector.get(a)).slice(0, count);
    return new Map([...this.#vectors].map(([path, vector]) => [path, heaviest(vector)]));
  });

  /** The two documents that are most alike, by cosine similarity; undefined if no two share a term. */
  closestPair = action(() => {
    const entries = [...this.#vectors];
    let best;
    for (const [place, [path, vector]] of entries.entries()) {
      for (const [otherPath, other] of entries.slice(place + 1)) {
        let similarity = 0;
        for (const [term, weight] of vector) similarity += weight * (other.get(term) ?? 0);
        if (similarity > (best?.similarity ?? 0)) best = { paths: [path, otherPath], similarity };
      }
    }
    return best;
  });
}
