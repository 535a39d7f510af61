// Signs in with a credentials file or a key file, which is read again at each reconnect so that it can be replaced.
import { readFileSync } from "node:fs";
import { type Authenticator, credsAuthenticator, nkeyAuthenticator } from "@nats-io/transport-node";
import { LyceumError, quote } from "../../wire/errors.js";

const READERS = {
  creds: { lacks: "no user JWT and seed", read: (text: string) => credsAuthenticator(Buffer.from(`${text}\n`)) },
  nkey: {
    lacks: 'no NKey seed (a line "SU…")',
    read: (text: string) => nkeyAuthenticator(Buffer.from(/^S[A-Z2-7]{50,}/m.exec(text)?.[0] ?? "")),
  },
};

/** It throws if the file is of no use now. Later, while a file is missing or half written, its last content is used. */
export function fileAuthenticator(kind: keyof typeof READERS, path: string): Authenticator {
  let current = load(kind, path);
  return (nonce) => {
    try {
      current = load(kind, path);
    } catch {}
    return current(nonce);
  };
}

function load(kind: keyof typeof READERS, path: string): Authenticator {
  const { read, lacks } = READERS[kind];
  const text = readSecret(path).replaceAll("\r\n", "\n");
  try {
    const authenticator = read(text);
    // The client looks at the content only when it signs.
    authenticator("");
    return authenticator;
  } catch {
    throw new LyceumError("INVALID_ARGUMENT", `${quote(path)} holds ${lacks}.`);
  }
}

function readSecret(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    // Someone may have passed the secret itself, so the value is shown only if it looks like a path.
    const shown = /^S[A-Z2-7]{50}|BEGIN/.test(path) ? "(a secret was given in place of a path)" : quote(path);
    throw new LyceumError("INVALID_ARGUMENT", `The credentials file ${shown} can't be read (${code}). Check the path.`);
  }
}
