import { isAbsolute, join } from "node:path";
import { Agent, action } from "lyceum";
import { readText } from "./text-file.js";

const WORD = /[\p{L}\p{N}][\p{L}\p{M}\p{N}]*(?:'\p{L}+)?/gu;

/** Measures the prose of a text or Markdown file. */
export class Reader extends Agent {
  // Lets another process load this class.
  static module = import.meta.url;

  #base;

  /** `base` is the folder that relative paths start from. */
  constructor(base) {
    super();
    this.#base = base;
  }

  read = action(async (path) => {
    const sentences = sentencesOf(await readText(isAbsolute(path) ? path : join(this.#base, path)));
    const words = sentences.flat();
    const terms = new Map();
    for (const word of words) terms.set(word, (terms.get(word) ?? 0) + 1);

    this.log.info("read", { path, words: words.length });
    return { path, words: words.length, sentences: sentences.length, terms };
  });
}

/** The words of each sentence. Code and link targets are not prose; a heading, list item or table cell stands alone. */
function sentencesOf(text) {
  return text
    .replace(/^```[\s\S]*?^```/gm, "")
    .replace(/\]\([^()\s]*\)|https?:\/\/\S+/g, " ")
    .replaceAll("’", "'")
    .toLowerCase()
    .split(/[.!?](?=\s)|[。！？|]|\n[ \t]*(?:\n|[-*#])/)
    .map((sentence) => sentence.match(WORD))
    .filter(Boolean);
}
