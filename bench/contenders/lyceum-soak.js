// Long loads that take every way a call can end, since a leak tends to hide in the rare ones.
import { Agent, action, currentCall, timer } from "lyceum";
import { check, drive } from "../harness/load.js";
import { Adder, start, Tally } from "./lyceum-setup.js";

const OFFER_EVERY_MS = 20;

class Mixed extends Adder {
  fail = action((n) => {
    throw new RangeError(String(n));
  });

  hang = action(() => new Promise((resolve) => currentCall().signal.addEventListener("abort", resolve)));
}

class Brief extends Agent {
  add = action((a, b) => a + b);
  tick = timer(60_000, () => {});
}

export async function agent(options) {
  const { manager, flush } = await start(options);
  await manager.launch(Mixed, { id: "mixed" });
  await manager.launch(Tally, { id: "tally" });
  let launched = 0;
  return {
    flush,
    /** Half have a chosen id and go offline; half have a generated one and are terminated. */
    launches: (count) =>
      drive(
        async (n) => {
          const brief = await manager.launch(Brief, n % 2 ? { id: `brief-${launched++}` } : {});
          const sum = await brief.add(n, 1);
          await brief.$shutdown();
          return sum;
        },
        { count },
      ),
  };
}

export async function caller(options) {
  const { manager, flush } = await start(options);
  const mixed = manager.handle("mixed");
  const durable = manager.handle("tally").$with({ durable: true });
  const lasting = new AbortController().signal;
  const failure = (call) =>
    call.then(
      () => "no error",
      (error) => error.code ?? error.name,
    );

  /** Each gives `n + 1` or throws. */
  const rare = [
    (n) => mixed.$with({ timeout: 60_000, signal: lasting }).add(n, 1),
    (n) => manager.handle("mixed").add(n, 1),
    (n) => mixed.$send("add", n, 1).then(() => n + 1),
    (n) => failure(mixed.fail(n)).then((name) => check(name, "RangeError") ?? n + 1),
    (n) => failure(mixed.$with({ timeout: 5 }).hang()).then((code) => check(code, "TIMEOUT") ?? n + 1),
    (n) => durable.add(n, 1),
    async (n) => {
      for await (const item of await mixed.count(10)) if (item === 1) return n + item;
    },
  ];

  const offers = { open: 0, answered: 0, refused: 0, wrong: undefined };
  let offering;
  function offer(call, n) {
    offers.open++;
    call(n)
      .then((sum) => check(sum, n + 1) ?? offers.answered++)
      .catch((error) => (error.code === "UNAVAILABLE" ? offers.refused++ : (offers.wrong ??= String(error))))
      .finally(() => offers.open--);
  }

  return {
    flush,
    calls: (count) => drive((n) => (n % 500 < rare.length ? rare[n % 500](n) : mixed.add(n, 1)), { count }),
    /** Offers calls at a steady rate, whether or not the earlier ones have settled. */
    startOffering() {
      let n = 0;
      offering = setInterval(() => {
        for (let plain = 0; plain < 8; plain++) offer((n) => mixed.add(n, 1), n++);
        offer((n) => mixed.$send("add", n, 1).then(() => n + 1), n++);
        offer((n) => durable.add(n, 1), n++);
      }, OFFER_EVERY_MS);
    },
    stopOffering: () => clearInterval(offering),
    offers: () => offers,
  };
}
