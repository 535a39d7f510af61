import { describe, expect, test } from "vitest";
import { summariseActions } from "../../dist/src/doctor/judging/action-summaries.js";
import { judge } from "../../dist/src/doctor/judging/judge.js";
import { agent, history, host, request, snapshot, times, work } from "./snapshots.js";

const findingsOf = (parts) => judge(snapshot(parts)).findings;
const kindsOf = (parts) => findingsOf(parts).map(({ kind, agent }) => `${kind} ${agent}`);
const withActions = (...actions) => ({ hosts: [host({ actions })] });
const FAST = times(20, 5);

describe("speed", () => {
  test("an action that became slow is named with both times and its latest trace", () => {
    const [finding] = findingsOf(withActions(history("Bank/pay", FAST, FAST, [400, 400], [400, 400])));
    expect(finding).toMatchObject({
      kind: "slow",
      severity: "warning",
      agent: "bank",
      action: "pay",
      traceId: "trace-3",
    });
    expect(finding.message).toMatch(/took [45]\.?\d? ms before, and takes (3[6-9]|4[0-3])\d ms now/);
  });

  test.each([
    ["is always slow", [times(9, 900), times(9, 900), times(9, 900)]],
    ["had one bad second", [FAST, FAST, times(20, 400)]],
    ["has recovered", [FAST, times(20, 400), times(20, 400), FAST]],
    ["tripled from next to nothing", [FAST, times(20, 30), times(20, 30)]],
    ["is quick and slow by turns", times(4, [...times(10, 2), ...times(10, 400)])],
    ["was caught in two hiccups", [FAST, [...FAST, 500, 500, 500], [...FAST, 500, 500]]],
    ["had outliers long ago", [[...FAST, 900], [...FAST, 900], ...times(9, FAST)]],
  ])("one that %s is no finding", (_, seconds) => {
    expect(findingsOf(withActions(history("Bank/pay", ...seconds)))).toEqual([]);
  });

  test("one slow call in a hundred is found", () => {
    const second = [...times(99, 2), 800];
    expect(findingsOf(withActions(history("Bank/pay", second, second)))[0].message).toMatch(/once in 100 calls/);
  });
});

describe("stalls", () => {
  const stall = (ms, fields) => {
    const stack = "    at parse (/app/node_modules/csv/index.js:3:1)\n    at file:///app/agents.js:59:7";
    return { age: 100, ms, ongoing: false, stack, agent: "bank", method: "Bank/rebuild", ...fields };
  };

  test("the blocker is named at its own line, and its victims are not", () => {
    const victim = history("Shop/order", ...times(3, [...times(30, 2), 700]));
    const findings = findingsOf({
      hosts: [host({ stalls: [100, 1100, 2100, 3100].map((age) => stall(700, { age })), actions: [victim] })],
    });
    expect(findings.map(({ message }) => message)).toEqual([
      '"bank" blocked its process for 700 ms, 4 times, in rebuild (agents.js:59). That delays "shop".',
    ]);
  });

  test.each([
    ["one short stall", { stalls: [stall(400)] }],
    ["a stall in no code of the user's", { stalls: times(3, stall(1500, { stack: "    at x (node:net:1:1)" })) }],
    ["an old stall", { stalls: [stall(9000, { age: 61_000 })] }],
    ["a slow start of the program", { stalls: [stall(2000, { agent: undefined, method: undefined })] }],
    ["a computation in an agent's own process", { stalls: [stall(3000)], agentCount: 1, agents: ["bank"] }],
  ])("%s is no finding", (_, fields) => {
    expect(findingsOf({ hosts: [host(fields)] })).toEqual([]);
  });

  test("a host that does not answer and has no monitor is named", () => {
    expect(kindsOf({ hosts: [host({ state: "silent", monitored: false })] })).toEqual(["blocked shop"]);
  });
});

describe("waiting", () => {
  const shop = (age) =>
    agent("shop", {
      calls: [work("1", "Shop/order", age), work("0", "Shop/order", age, { phase: "queued" })],
      awaited: [request("1", "2", "bank", "pay", age)],
      maxConcurrency: 1,
      queued: 40,
    });
  const bank = (age, fields) => agent("bank", { calls: [work("2", "Bank/pay", age, { silentFor: age, ...fields })] });

  test("only the leaf is named, with all that it holds up", () => {
    const findings = findingsOf({ agents: [shop(11_000), bank(11_000)] });
    expect(findings).toMatchObject([{ kind: "stuck", agent: "bank", action: "pay" }]);
    expect(findings[0].message).toMatch(/holds up 41 calls, of Shop\/order\.$/);
  });

  test.each(["stream", "task"])("a long %s is not stuck", (unhurried) => {
    expect(findingsOf({ agents: [bank(900_000, { unhurried })] })).toEqual([]);
  });

  test("an action that is known to take long gets its time", () => {
    const parts = withActions(history("Bank/pay", times(5, 20_000)));
    expect(kindsOf({ ...parts, agents: [bank(30_000)] })).toEqual([]);
    expect(kindsOf({ ...parts, agents: [bank(61_000)] })).toEqual(["stuck bank"]);
  });

  test("a circle of calls is one deadlock", () => {
    const calling = agent("bank", {
      calls: [work("2", "Bank/pay", 6000)],
      awaited: [request("2", "0", "shop", "order", 6000)],
    });
    expect(findingsOf({ agents: [shop(6000), calling] })).toMatchObject([{ kind: "deadlock", severity: "error" }]);
  });

  test("an offline agent gets the time of a restart, and hides the queue behind it", () => {
    const offline = (statusAge) => agent("bank", { statusAge, ending: { reason: "closed" } });
    expect(kindsOf({ agents: [shop(2000), offline(2000)] })).toEqual([]);
    expect(kindsOf({ agents: [shop(9000), offline(9000)] })).toEqual(["offline bank"]);
  });

  test("keys that no host starts are said once, with the way to serve them", () => {
    const mail = { count: 1, oldest: { age: 9000, action: "say" }, oneWay: false };
    const agents = Array.from({ length: 200 }, (_, key) => agent(`chat/${key}`, { keyed: true, mail }));
    const findings = findingsOf({ agents });
    expect(findings).toMatchObject([{ kind: "offline", advice: expect.stringContaining("serve") }]);
    expect(findings[0].message).toMatch(/199 other agents/);
  });

  test("a queue is a finding when it grows, and not while a burst is worked off", () => {
    const calls = [work("1", "Bank/pay", 10, { silentFor: 10 }), work("2", "Bank/pay", 3000, { phase: "queued" })];
    const agents = [agent("bank", { calls, maxConcurrency: 1, queued: 50 })];
    const withBacklogs = (...backlogs) =>
      withActions(history("Bank/pay", ...backlogs.map((backlog) => ({ times: FAST, backlog }))));
    expect(kindsOf({ ...withBacklogs(10, 20, 30, 40, 50), agents })).toEqual(["queue bank"]);
    expect(kindsOf({ ...withBacklogs(0, 80, 70, 60, 50), agents })).toEqual([]);
  });
});

describe("failures", () => {
  const failing = (method, kind, fields) => {
    const failures = {
      [kind]: { count: 5, agent: method.split("/")[0].toLowerCase(), message: "No funds", ...fields },
    };
    return history(method, { times: FAST, failures });
  };
  const passedOn = failing("Shop/order", "passed-on", { via: { agent: "bank", action: "pay" } });

  test("an error is named once, where it began", () => {
    const findings = findingsOf(withActions(passedOn, failing("Bank/pay", "thrown", { place: "pay (bank.js:4)" })));
    expect(findings.map(({ message }) => message)).toEqual([
      'Bank/pay of "bank" fails in 25% of its calls (5 of 20 in 1 s), in pay (bank.js:4): No funds. That fails Shop/order too.',
    ]);
  });

  test("an action of the same name at another agent is not blamed for it", () => {
    const findings = findingsOf(withActions(passedOn, failing("Bank/pay", "thrown"), failing("Payroll/pay", "thrown")));
    expect(findings.map(({ agent, message }) => [agent, message.includes("Shop/order")])).toEqual([
      ["bank", true],
      ["payroll", false],
    ]);
  });

  test("one from a host without figures is named through its caller, and that host as partial", () => {
    const old = host({ peer: "b", state: "partial", agents: ["bank"], agentCount: 1 });
    expect(judge(snapshot({ hosts: [host({ actions: [passedOn] }), old] }))).toMatchObject({
      findings: [{ kind: "failing", agent: "bank", action: "pay" }],
      partial: [expect.stringMatching(/host of "bank".*Python or an older release/)],
    });
  });

  test("failures that have ended are no finding", () => {
    const [bad] = failing("Bank/pay", "thrown").periods;
    const recovered = history("Bank/pay", { times: FAST, failures: bad.failures }, ...times(6, FAST));
    expect(findingsOf(withActions(recovered))).toEqual([]);
  });

  test("a crash fades once the agent runs again, and stays while it is down", () => {
    const crashed = (age, fields) => {
      const crashes = { count: 1, restarts: 1, latest: [{ age, reason: "lost", error: "Boom" }] };
      return findingsOf({ agents: [agent("bank", { crashes, ...fields })] }).map(({ severity }) => severity);
    };
    expect([1000, 100_000, 400_000].map((age) => crashed(age, { status: "online" }))).toEqual([
      ["error"],
      ["warning"],
      [],
    ]);
    expect(crashed(400_000, { ending: { reason: "lost" } })).toEqual(["error"]);
  });
});

test("a clock is judged with its margin, and errors come before warnings", () => {
  const clock = (margin) => [host({ clock: { ahead: 1500, margin } })];
  expect(kindsOf({ hosts: clock(1200) })).toEqual([]);
  const agents = [agent("bank", { parked: { count: 2, reason: "It crashed" } })];
  expect(kindsOf({ hosts: clock(5), agents })).toEqual(["parked bank", "clock shop"]);
});

test("an action's figures are summed over its hosts", () => {
  const hosts = [10, 30].map((ms) => host({ transit: ms / 10, actions: [history("Bank/pay", times(10, ms))] }));
  expect(summariseActions(snapshot({ hosts }))).toMatchObject([
    {
      calls: 20,
      rate: 20,
      errors: 0,
      p50: expect.closeTo(10, -0.3),
      p99: expect.closeTo(30, -0.8),
      split: { own: 20, transit: 2 },
    },
  ]);
});
