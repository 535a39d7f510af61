import { expect, test } from "vitest";
import { IncomingCall } from "../../../dist/src/exchange/inbound/incoming-call.js";
import { Mailbox } from "../../../dist/src/exchange/inbound/mailbox.js";
import { mailboxKey } from "../../../dist/src/exchange/storage/keys.js";
import { AgentManager } from "../../../dist/src/manager/agent-manager.js";
import { NO_BODY } from "../../../dist/src/wire/envelope.js";
import { encodeMailboxMessage } from "../../../dist/src/wire/mailbox-message.js";
import { useWorld } from "../../support/world.js";

const world = useWorld();
const addressOf = (peer) => `_INBOX.${peer}.1-0`;

/** A mailbox in a real stream, with no agent reading it. */
async function openMailbox() {
  const { stores, transport } = AgentManager.membershipOf(await world.connect()).caller.exchange;
  await stores.mail.create();
  const owner = {
    record: { id: "agent", mailbox: "box" },
    disconnects: 0,
    confirmOwnership: async () => {},
    channelTo: () => ({ attach() {} }),
  };
  const mailbox = new Mailbox({ stores, transport }, owner);
  return {
    mailbox,
    owner,
    store(call, peer = "ann") {
      const message = { from: addressOf(peer), call, action: "note", terms: {}, body: NO_BODY };
      return stores.mail.put(mailboxKey("agent", "box"), encodeMailboxMessage(message));
    },
    remove: (position) => stores.mail.remove(position),
    /** Takes all the mail, as an agent would, and gives the ids of the calls that may run. */
    async takeAll() {
      const ids = [];
      for (let from = 1; ; ) {
        const { mail, through } = await mailbox.read(from, Number.MAX_SAFE_INTEGER, 10);
        if (through === undefined) return ids;
        for (const call of mail) if (await mailbox.take(call)) ids.push(call.id);
        from = through + 1;
      }
    },
  };
}

test("the second copy of a message is deleted and does not run, while another caller's of that number does", async () => {
  const { store, takeAll } = await openMailbox();
  for (const [call, peer] of [[1], [2], [1], [1, "bob"]]) await store(call, peer);
  expect(await takeAll()).toEqual(["ann-1", "ann-2", "bob-1"]);
  expect(await world.mailCount()).toBe(0);
});

test("a message that its caller deletes after it was read does not run", async () => {
  const { mailbox, store, remove } = await openMailbox();
  const position = await store(1);
  const { mail } = await mailbox.read(1, position.sequence, 1);
  await remove(position);
  expect(await mailbox.take(mail[0])).toBe(false);
});

test("a call that was stored only after a disconnect starts before its caller's later ones", async () => {
  const { mailbox, owner, store, takeAll } = await openMailbox();
  owner.confirmOwnership = async () => {
    owner.disconnects++;
    await store(7, "bob");
    await store(2);
  };
  const first = new IncomingCall("ann", addressOf("ann"), 1, "note", {}, NO_BODY, undefined);
  await mailbox.handOver([first], (_, error) => expect.fail(error));
  expect(await takeAll()).toEqual(["bob-7", "ann-1", "ann-2"]);
});
