// Under `lyceum run`, has the doctor look at the program while it runs, to say why it hangs if it does.
import { screenOf } from "../../collector/report/text.js";
import type { Manager } from "../../src/agent/manager.js";
import { pause } from "../../src/async/timers.js";
import { takeSnapshot } from "../../src/doctor/gathering/take-snapshot.js";
import { judge } from "../../src/doctor/judging/judge.js";
import type { NatsServer } from "../../src/exchange/embedded/server.js";
import { listNamespaces } from "../../src/exchange/registry/survey/server-questions.js";
import { AgentManager } from "../../src/manager/agent-manager.js";
import { connect } from "../../src/manager/connect.js";
import type { Finding } from "../../src/wire/health/diagnosis.js";
import type { SystemSnapshot } from "../../src/wire/health/snapshot.js";
import { diagnosisLines } from "../live/diagnosis-text.js";

/** Ctrl-C reaches the program as soon as it reaches us. So what is printed then must have been found before. */
const LOOK_EVERY = 1000;
/** Whoever interrupts a program wants to know what it waited for, so even a short wait is then named. */
const PATIENCE_AT_INTERRUPT = 250;
const MAX_NAMESPACES = 5;
/** These are printed as soon as they are found, since they keep a program from ending. */
const HANGS: Finding["kind"][] = ["offline", "lost", "stuck", "blocked", "deadlock", "mailbox"];

export class ProgramDoctor {
  readonly #stopping = new AbortController();
  readonly #managers = new Map<string, Manager>();
  readonly #printed = new Set<string>();
  #snapshots: SystemSnapshot[] = [];
  /** How many looks in a row have found each hang. */
  #sightings = new Map<string, number>();

  constructor(private readonly server: Pick<NatsServer, "url" | "token">) {}

  /** Looks again and again, until `stop`. */
  async watch(): Promise<void> {
    const { signal } = this.#stopping;
    for (await pause(LOOK_EVERY, signal); !signal.aborted; await pause(LOOK_EVERY, signal)) {
      // The program's own outcome matters more than a look that failed.
      const snapshots = await this.#look().catch(() => undefined);
      if (snapshots && !signal.aborted) this.#note(snapshots);
    }
    await this.#closeManagers();
  }

  /** Keeps the findings as they are. A program that is ending would only look lost. */
  stop(): void {
    this.#stopping.abort();
    void this.#closeManagers();
  }

  /** Prints what the last look found. */
  printLast(): void {
    const findings = this.#snapshots.flatMap((snapshot) => judge(snapshot, PATIENCE_AT_INTERRUPT).findings);
    if (findings.length > 0) print("When the program was interrupted, the doctor had found this:", findings);
  }

  async #look(): Promise<SystemSnapshot[]> {
    const { exchange } = AgentManager.membershipOf(await this.#managerOf("default")).caller;
    const snapshots: SystemSnapshot[] = [];
    for (const namespace of (await listNamespaces(exchange)).slice(0, MAX_NAMESPACES)) {
      snapshots.push(await takeSnapshot(AgentManager.membershipOf(await this.#managerOf(namespace)).caller));
    }
    return snapshots;
  }

  #note(snapshots: SystemSnapshot[]): void {
    const keyOf = ({ kind, agent, action }: Finding) => JSON.stringify([kind, agent, action]);
    const hangs = snapshots.flatMap(hangsIn);
    this.#snapshots = snapshots;
    this.#sightings = new Map(hangs.map(keyOf).map((key) => [key, (this.#sightings.get(key) ?? 0) + 1]));
    const news = hangs.filter((each) => (this.#sightings.get(keyOf(each)) ?? 0) > 1 && !this.#printed.has(keyOf(each)));
    for (const finding of news) this.#printed.add(keyOf(finding));
    if (news.length > 0) print("The program is still running, and the doctor finds this:", news);
  }

  async #managerOf(namespace: string): Promise<Manager> {
    const { url: servers, token } = this.server;
    this.#stopping.signal.throwIfAborted();
    const manager =
      this.#managers.get(namespace) ?? (await connect({ servers, namespace, nats: { token, tls: null } }));
    this.#managers.set(namespace, manager);
    return manager;
  }

  async #closeManagers(): Promise<void> {
    await Promise.allSettled([...this.#managers.values()].map((manager) => manager.close()));
  }
}

/** An agent that has crashed holds the program up only while it is down and is being called. */
function hangsIn(snapshot: SystemSnapshot): Finding[] {
  const isMissed = (agent?: string) =>
    snapshot.agents.some(({ id, status, mail }) => id === agent && status !== "online" && mail);
  return judge(snapshot).findings.filter(
    ({ kind, severity, agent }) => severity === "error" && (kind === "crash" ? isMissed(agent) : HANGS.includes(kind)),
  );
}

function print(heading: string, findings: Finding[]): void {
  const screen = screenOf(process.stderr.isTTY ? {} : { color: false });
  console.error([`\nlyceum: ${heading}`, ...diagnosisLines({ version: 1, findings }, screen)].join("\n"));
}
