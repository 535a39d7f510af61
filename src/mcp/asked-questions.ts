// Since revision 2026-07-28 a question ends the request. The client repeats the request with the answer, and with a
// token that it was given. This stores what each token stands for, so that any server of the namespace can go on.
import { createHash, randomUUID } from "node:crypto";
import type { StreamStore } from "../exchange/storage/stream-store.js";
import { checkFormat, FORMAT } from "../wire/envelope.js";

/** A task, and the index of the update in which it asked. */
export interface AskedQuestion {
  task: string;
  index: number;
}

/** Who was asked, in the call of which tool. A token is good for no other. */
interface Asker {
  caller: string | undefined;
  tool: string;
}

export class AskedQuestions {
  /** The store is that of tasks, so a token expires as their updates do. */
  constructor(private readonly store: StreamStore) {}

  /** Gives the token. */
  async add(asker: Asker, question: AskedQuestion): Promise<string> {
    const token = randomUUID();
    await this.store.put(keyOf(asker, token), Buffer.from(JSON.stringify({ v: FORMAT, ...question })));
    return token;
  }

  async find(asker: Asker, token: string): Promise<AskedQuestion | undefined> {
    const entry = await this.store.last(keyOf(asker, token));
    const bytes = entry && (await this.store.load(entry));
    if (!bytes) return undefined;
    const { v, task, index } = JSON.parse(Buffer.from(bytes).toString());
    checkFormat(v, "An MCP server's record");
    return { task, index };
  }
}

function keyOf({ caller, tool }: Asker, token: string): string {
  const hash = createHash("sha256").update(JSON.stringify([caller, tool, token]));
  return `mcp.${hash.digest("hex")}`;
}
