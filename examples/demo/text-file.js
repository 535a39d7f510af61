import { readFile, stat } from "node:fs/promises";
import { stripVTControlCharacters } from "node:util";

const MAX_BYTES = 5 * 2 ** 20;

/** A file's text, from UTF-8 or marked UTF-16, without colour codes, and with one form for line ends and accents. */
export async function readText(path) {
  const info = await stat(path);
  if (!info.isFile()) throw new Error(`${path} is not a regular file. For a folder, name the files in it.`);
  if (info.size > MAX_BYTES) throw new Error(`${path} is larger than 5 MiB, the most that the demo reads.`);

  const text = decode(await readFile(path));
  if (text === undefined) {
    throw new Error(`${path} is not UTF-8 text, nor UTF-16 with a byte-order mark. Save it as UTF-8.`);
  }
  if (text.includes("\0"))
    throw new Error(`${path} holds NUL bytes, so it is binary or unmarked UTF-16. Save it as UTF-8.`);
  return stripVTControlCharacters(text).replace(/\r\n?/g, "\n").normalize("NFC");
}

function decode(bytes) {
  const encoding = { fffe: "utf-16le", feff: "utf-16be" }[bytes.toString("hex", 0, 2)] ?? "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}
