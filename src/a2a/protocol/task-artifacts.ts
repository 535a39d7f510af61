// The artifacts of one task, in A2A's form. An artifact may arrive in chunks: each later chunk has `append`, and the last
// has `lastChunk`. This makes the chunks that a task gives into a sequence that clients can put together.
import type * as a2a from "@a2a-js/sdk";
import type { Artifact } from "../types.js";
import { bodyOf, contentOf, convertOrOmit } from "./parts.js";

/** What an event tells of an artifact. */
export interface ArtifactChunk {
  artifact: a2a.Artifact;
  append: boolean;
  lastChunk: boolean;
}

export class TaskArtifacts {
  readonly #whole = new Map<string, a2a.Artifact>();
  /** The ids of those that come in chunks, and have not had their last. */
  readonly #unfinished = new Set<string>();

  get all(): a2a.Artifact[] {
    return [...this.#whole.values()];
  }

  /** Adds what the task gave as an artifact, in the update with this index. */
  add(given: unknown, index: number): ArtifactChunk {
    return convertOrOmit(given, (value) => {
      const content = contentOf(value);
      return this.#keep(content.artifactId ? content : { lastChunk: true, ...content }, `artifact-${index}`);
    });
  }

  /** The chunks with which a task completes: an empty last one for each unfinished artifact, and the result. */
  finish(result: unknown, index: number): ArtifactChunk[] {
    const id = this.#whole.has("result") ? `result-${index}` : "result";
    const keep = (value: unknown) => this.#keep({ ...contentOf(value), lastChunk: true }, id);
    const results = result === undefined ? [] : [convertOrOmit(result, keep)];
    const end = { parts: [{ text: "" }], append: true, lastChunk: true };
    return [...[...this.#unfinished].map((unfinished) => this.#keep(end, unfinished)), ...results];
  }

  #keep(content: Artifact, defaultId: string): ArtifactChunk {
    const artifactId = content.artifactId || defaultId;
    const labels = { artifactId, name: content.name ?? "", description: content.description ?? "" };
    const artifact = { ...labels, ...bodyOf(content) };
    const lastChunk = content.lastChunk === true;
    // Clients drop or refuse a chunk that is appended to nothing, so a first chunk never has `append`.
    const earlier = content.append ? this.#whole.get(artifactId) : undefined;
    if (earlier) extend(earlier, artifact, lastChunk);
    else this.#whole.set(artifactId, { ...artifact, parts: [...artifact.parts] });
    const isChunk = content.append != null || content.lastChunk != null;
    if (isChunk && !lastChunk) this.#unfinished.add(artifactId);
    else this.#unfinished.delete(artifactId);
    return { artifact, append: earlier !== undefined, lastChunk };
  }
}

function extend(whole: a2a.Artifact, chunk: a2a.Artifact, isLast: boolean): void {
  const [first, second] = chunk.parts;
  const onlyMarksEnd = isLast && !second && first?.content?.$case === "text" && !first.content.value && !first.metadata;
  if (!onlyMarksEnd) for (const part of chunk.parts) whole.parts.push(part);
  whole.name = chunk.name || whole.name;
  whole.description = chunk.description || whole.description;
  if (chunk.metadata) whole.metadata = { ...whole.metadata, ...chunk.metadata };
  if (chunk.extensions.length > 0) whole.extensions = [...new Set([...whole.extensions, ...chunk.extensions])];
}
