// Starts a measured process, and sends it commands.
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

const MAIN = fileURLToPath(new URL("worker-main.js", import.meta.url));
const CONTENDERS = new URL("../contenders/", import.meta.url);
const PATIENCE_MS = 240_000;
const EXIT_MS = 5000;

/** Only what a program needs to run: any other variable could change a default, or send data off the machine. */
const INHERITED = ["PATH", "HOME", "TMPDIR", "TEMP", "TMP", "LANG", "SYSTEMROOT"];

/** The environment of a measured process. */
export function cleanEnvironment(more = {}) {
  const kept = INHERITED.filter((name) => name in process.env).map((name) => [name, process.env[name]]);
  return { ...Object.fromEntries(kept), NODE_ENV: "production", ...more };
}

/** A measured process, seen from the harness. */
export class Worker {
  #child;
  #name;
  #ended;
  #asked = new Map();
  #next = 0;
  #output = "";

  /** Runs one role of a file, named from contenders/. Given the interpreter `python`, it is a Python file. */
  constructor(file, role, { env, python, ...options }) {
    const url = new URL(file, CONTENDERS);
    const [program, ...args] = python
      ? [python, fileURLToPath(url)]
      : [process.execPath, "--expose-gc", MAIN, url.href];
    this.#name = `The ${role} of ${file}`;
    this.#child = spawn(program, [...args, role, JSON.stringify(options)], {
      env: cleanEnvironment(env),
      stdio: ["pipe", "pipe", "pipe", "pipe"],
    });
    const [commands, stdout, stderr, answers] = this.#child.stdio;
    commands.on("error", () => {});
    answers.on("error", () => {});
    for (const stream of [stdout, stderr]) {
      stream.on("data", (text) => (this.#output = (this.#output + text).slice(-3000)));
    }
    createInterface({ input: answers }).on("line", (line) => {
      const answer = JSON.parse(line);
      this.#asked.get(answer.id)?.(answer);
    });
    this.#ended = new Promise((resolve) => {
      this.#child.on("error", (error) => resolve(error.message));
      this.#child.on("close", (code, signal) => resolve(`it ended with ${signal ?? `code ${code}`}`));
    });
  }

  get pid() {
    return this.#child.pid;
  }

  /** Runs a command there. It rejects if the command throws or hangs, or the process ends. */
  ask(command, argument, patience = PATIENCE_MS) {
    const id = this.#next++;
    return new Promise((resolve, reject) => {
      const settle = ({ value, error }) => {
        if (!this.#asked.delete(id)) return;
        clearTimeout(timer);
        if (error === undefined) resolve(value);
        else reject(new Error(`${this.#name} failed in ${command}: ${error}\n${this.#output}`.trim()));
      };
      const timer = setTimeout(settle, patience, { error: `no answer in ${patience / 1000} s` });
      this.#asked.set(id, settle);
      this.#ended.then((error) => settle({ error }));
      this.#child.stdin.write(`${JSON.stringify({ id, command, argument })}\n`);
    });
  }

  /** Ends the process without a clean shutdown, as its server is thrown away too. It can be repeated. */
  async stop() {
    this.#child.stdin.end();
    const timer = setTimeout(() => this.#child.kill("SIGKILL"), EXIT_MS);
    await this.#ended;
    clearTimeout(timer);
  }
}
