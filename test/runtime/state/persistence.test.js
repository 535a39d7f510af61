import { describe, expect, test } from "vitest";
import { Account } from "../fixtures/account.js";
import { MemoryRepository, partsFor, settled } from "../fixtures/parts.js";

async function opened(options) {
  const agent = new Account();
  const parts = partsFor(agent, options);
  await parts.open();
  return { agent, ...parts };
}

const DURABLE = { durable: true };

describe("the state store", () => {
  test("writes nothing for a run that has lost its id, since that would shut out the owner", async () => {
    const repository = new MemoryRepository();
    await expect(opened({ repository, ownsId: false })).rejects.toMatchObject({ code: "ID_TAKEN" });
    expect(repository.writes).toBe(0);
  });

  test("writes the record back when a run starts, which shuts out the run before", async () => {
    expect((await opened()).repository.writes).toBe(1);
  });

  test("stops the run when another has written, and gives no result", async () => {
    const { call, repository, stops } = await opened();
    repository.replaced = true;
    const { answers } = call("add", [1]);
    await settled();
    expect([answers, stops]).toMatchObject([["AGENT_LOST"], [{ reason: "replaced" }]]);
  });
});

describe("a commit", () => {
  test("is stored before the answer leaves", async () => {
    const { call, repository } = await opened();
    const release = repository.hold();
    const { answers } = call("add", [1]);
    await settled();
    expect(answers).toEqual([]);
    release();
    await settled();
    expect([answers, repository.value("balance")]).toEqual([[1], 1]);
  });

  test("never stores half of a durable call's effect", async () => {
    const { agent, call, mail, repository } = await opened();
    mail("slowAdd", [10], DURABLE);
    await settled();
    const plain = call("add", [1]);
    await settled();
    expect([plain.answers, repository.value("balance")]).toEqual([[], 0]);
    agent.finish();
    await settled();
    expect([plain.answers, repository.value("balance")]).toEqual([[11], 21]);
  });

  test("stores nothing of a durable call that a stop cut short, and gives its try back", async () => {
    const { dispatcher, mail, mailbox, persistence, repository } = await opened();
    const { answers } = mail("slowAdd", [10], DURABLE);
    await settled();
    dispatcher.abandonRunning();
    await persistence.get().flush();
    await expect(persistence.get().committer.save()).rejects.toMatchObject({ code: "UNAVAILABLE" });
    expect([answers, repository.value("balance"), mailbox.messages.size]).toEqual([[], 0, 1]);
    expect([...repository.record.tries.values()]).toEqual([0]);
  });

  test("fails a call whose changes were rolled back while it ran", async () => {
    const { agent, call } = await opened();
    const slow = call("slowAdd", [10]);
    const spoiling = call("spoil");
    await settled();
    agent.finish();
    await settled();
    expect([slow.answers, spoiling.answers]).toEqual([["UNSERIALIZABLE"], ["UNSERIALIZABLE"]]);
  });
});

describe("a named call", () => {
  test("runs once for copies that come while it runs, and after it", async () => {
    const { agent, call } = await opened();
    const copies = [call("slowAdd", [1], { id: "x" }), call("slowAdd", [1], { id: "x" })];
    await settled();
    agent.finish();
    await settled();
    copies.push(call("slowAdd", [1], { id: "x" }));
    await settled();
    expect([agent.started, copies.map(({ answers }) => answers)]).toEqual([[1], [[2], [2], [2]]]);
  });

  test("runs once for two copies in one batch of mail", async () => {
    const { agent, mail } = await opened();
    const copies = [mail("add", [1], { id: "x" }), mail("add", [1], { id: "x" })];
    await settled();
    expect([agent.started, copies.map(({ answers }) => answers)]).toEqual([[1], [[1], [1]]]);
  });

  test("does not run again in the next run, even if its receipt was never written", async () => {
    const { call, repository } = await opened();
    call("add", [1], { id: "x" });
    await settled();
    repository.receipts.clear();
    const next = await opened({ repository });
    const { answers } = next.call("add", [1], { id: "x" });
    await settled();
    expect([next.agent.started, answers]).toEqual([[], [1]]);
  });
});

describe("a durable call", () => {
  test("starts only once its try is stored", async () => {
    const { agent, mail, repository } = await opened();
    const release = repository.hold();
    mail("add", [1], DURABLE);
    await settled();
    expect(agent.started).toEqual([]);
    release();
    await settled();
    expect(agent.started).toEqual([1]);
  });

  test("stays in the mailbox until its answer is stored", async () => {
    const { agent, mail, mailbox, repository } = await opened();
    const { id } = mail("slowAdd", [1], DURABLE);
    await settled();
    const release = repository.hold();
    agent.finish();
    await settled();
    expect(mailbox.messages.size).toBe(1);
    release();
    await settled();
    expect([mailbox.messages.size, [...repository.record.answered.keys()]]).toEqual([0, [id]]);
  });

  test.each([true, false])("gets a receipt only if its caller missed the answer (missed: %s)", async (missed) => {
    const { mail, repository } = await opened();
    mail("add", [1], DURABLE).replier.confirmed = async () => !missed;
    await settled();
    expect(repository.receipts.size).toBe(missed ? 1 : 0);
  });

  test("is set aside when its tries are used up", async () => {
    const repository = new MemoryRepository();
    repository.record.tries.set(1, 2);
    const agent = new Account();
    const { mail, mailbox, open } = partsFor(agent, { repository, limits: { durableTries: 2 } });
    const { id, answers } = mail("add", [1], DURABLE);
    await open();
    await settled();
    expect([agent.started, answers, mailbox.parked]).toEqual([[], ["AGENT_LOST"], [id]]);
  });
});
