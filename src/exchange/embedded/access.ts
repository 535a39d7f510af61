// Lets the command line find the private servers of running programs, through a file in each server's folder.
import { lstat, readdir, readFile, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";

/** How the name of a private server's temporary folder begins. */
export const FOLDER_PREFIX = "lyceum-nats-";

/** How to reach a private server, and whose it is. */
export interface PrivateServer {
  port: number;
  token?: string | undefined;
  /** The process that started it, and that one's parent. */
  pid: number;
  ppid: number;
  /** That process's script and arguments. */
  command: string;
}

const FILE = "access.json";

/** Writes the port and token for the command line. The folder is this user's alone, and goes when the server ends. */
export function writeAccess(folder: string, port: number, token: string | undefined): Promise<void> {
  const { pid, ppid, argv } = process;
  const command = [basename(argv[1] ?? "node"), ...argv.slice(2)].join(" ");
  const access = JSON.stringify({ version: 1, port, token, pid, ppid, command });
  return writeFile(join(folder, FILE), access, { mode: 0o600 });
}

/** The private servers of this user's running programs. */
export async function privateServers(): Promise<PrivateServer[]> {
  const names = (await readdir(tmpdir()).catch(() => [])).filter((name) => name.startsWith(FOLDER_PREFIX));
  const found = await Promise.all(names.map((name) => readAccess(join(tmpdir(), name)).catch(() => undefined)));
  return found.filter((server) => server !== undefined).sort((a, b) => a.pid - b.pid);
}

async function readAccess(folder: string): Promise<PrivateServer | undefined> {
  // Anyone can make a folder here, and must not be able to steer a command to a server of theirs.
  const stats = await lstat(folder);
  const isOwn = !process.getuid || (stats.uid === process.getuid() && (stats.mode & 0o077) === 0);
  if (!stats.isDirectory() || !isOwn) return undefined;
  const { version, ...server } = JSON.parse(await readFile(join(folder, FILE), "utf8"));
  // This throws for a process that is gone, whose folder a power cut has left.
  return version === 1 && process.kill(server.pid, 0) ? server : undefined;
}
