// Mirrors and followers answer reads too. Nothing may rest on what they say.
import { headers as createHeaders } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { onEachServer } from "../support/servers.js";
import { change, infoOf, MAIL, Purse, Sink, upTo } from "./fixtures/stores.js";

const DIRECT = `$JS.API.DIRECT.GET.${MAIL}`;

onEachServer(({ start, startCluster }) => {
  test("a mirror of the mail, which keeps deleted messages, makes no durable call run again", async () => {
    const server = await start();
    const [manager, operator] = [await server.connect(), await server.operator()];
    let purse = await manager.launch(Purse, { id: "purse" });
    const deposit = () => Promise.all(upTo(5).map(() => purse.$with({ durable: true }).deposit(1)));
    await operator.api("STREAM.CREATE.BACKUP", { name: "BACKUP", mirror: { name: MAIL } });
    const answerer = async () => (await operator.request(DIRECT, '{"seq":1}')).headers.get("Nats-Stream");
    await expect.poll(async () => (await infoOf(operator, "BACKUP")).mirror.active).toBeGreaterThanOrEqual(0);
    await operator.request("lyceum.default.mail.other", "");
    await deposit();
    await expect.poll(answerer).toBe("BACKUP");
    for (let round = 0; round < 10; round++) {
      await purse.$shutdown();
      purse = await manager.launch(Purse, { id: "purse" });
      await deposit();
    }
    expect(await purse.deposit(0)).toBe(55);
  });

  test("mail is read in order where direct reads are turned off, also in parts", async () => {
    const server = await start();
    const manager = await server.connect();
    const sink = await manager.register(Sink, { id: "sink" });
    await change(await server.operator(), MAIL, { allow_direct: false });
    const sizes = [1, 2, 1_500_000, 3, 4];
    for (const size of sizes) await sink.$send("weigh", "x".repeat(size));
    const notes = [];
    await manager.launch(new Sink(notes), { id: "sink" });
    await expect.poll(() => notes).toEqual(sizes);
  });

  test("once replicas are added under a running host, a copy that leaves messages out is not believed", async () => {
    const [node] = await startCluster();
    const [manager, operator] = [await node.connect(), await node.operator()];
    const notes = [];
    const sink = (await manager.launch(new Sink(notes), { id: "sink" })).$with({ durable: true });
    let sent = 0;
    const send = () => Promise.all(upTo(20).map(() => sink.note(sent++)));
    await send();
    await change(operator, MAIL, { num_replicas: 3, allow_direct: false });
    // In place of a follower, which can't be made to lag on demand, this answers with the stream's name and too little.
    let answers = 0;
    operator.subscribe(DIRECT, {
      async callback(_, request) {
        const { seq, next_by_subj } = request.json();
        const found = await operator.api(`STREAM.MSG.GET.${MAIL}`, { seq: seq + 1, next_by_subj }).catch(() => {});
        if (found) {
          const headers = createHeaders();
          headers.set("Nats-Stream", MAIL);
          headers.set("Nats-Sequence", String(found.message.seq));
          request.respond(Buffer.from(found.message.data, "base64"), { headers });
          answers++;
        }
        request.respond();
      },
    });
    await expect.poll(async () => (await infoOf(operator, MAIL)).cluster.replicas?.length).toBe(2);
    while (answers < 10) await send();
    expect(notes).toEqual(upTo(sent));
  });
});
