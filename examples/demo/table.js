/** The coordinator's survey as text for a terminal. */
export function formatSurvey({ documents, failures, closest }) {
  const width = Math.max(4, ...documents.map(({ path }) => path.length));
  const row = (path, words, sentences, keywords) =>
    `${path.padEnd(width)}  ${String(words).padStart(6)}  ${String(sentences).padStart(9)}  ${keywords}`.trimEnd();

  const lines = documents.map((item) => row(item.path, item.words, item.sentences, item.keywords.join(", ")));
  if (lines.length > 0) lines.unshift(row("File", "Words", "Sentences", "About"));
  if (closest) lines.push(`Most alike: ${closest.paths.join(" and ")} (cosine ${closest.similarity.toFixed(2)})`);
  lines.push(...failures.map(({ failure }) => `Not read: ${failure}`));
  // A file's name may hold control characters, which a terminal would obey.
  return lines.map((line) => line.replace(/\p{Cc}/gu, "\uFFFD")).join("\n");
}
