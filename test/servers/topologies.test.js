import { wsconnect } from "@nats-io/transport-node";
import { connect } from "lyceum";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { freePort, onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import { Tally } from "./fixtures/tally.js";

const jetStream = (domain) => `jetstream { store_dir: $STORE, domain: ${domain} }`;
const remote = (port) => `leafnodes { remotes: [{ url: "nats://127.0.0.1:${port}" }] }`;

/** Waits until subjects cross between two servers. */
async function linked(hub, leaf) {
  const [here, there] = await Promise.all([hub.operator(), leaf.operator()]);
  here.subscribe("link", { callback: (_, message) => message.respond() });
  await expect.poll(() => there.request("link", "", { timeout: 200 }).catch(() => {})).toBeDefined();
}

onEachServer(({ start }) => {
  async function startHub() {
    const port = await freePort();
    return Object.assign(await start(`${jetStream("hub")}\nleafnodes { listen: "127.0.0.1:${port}" }`, "hub"), {
      remote: remote(port),
    });
  }

  async function startWithWebSocket() {
    const port = await freePort();
    const server = await start(
      `jetstream { store_dir: $STORE }\nwebsocket { listen: "127.0.0.1:${port}", no_tls: true }`,
    );
    return Object.assign(server, { ws: `ws://127.0.0.1:${port}` });
  }

  test.each([
    ["that is told the hub's domain", 'default_js_domain: { "$G": "hub" }', {}],
    ["with the option domain", "", { domain: "hub" }],
    ["with a JetStream of its own and the option domain", jetStream("edge"), { domain: "hub" }],
  ])("a leaf node %s hosts and calls agents of the hub's namespace", async (_, config, options) => {
    const hub = await startHub();
    const leaf = await start(`${config}\n${hub.remote}`, "leaf");
    await linked(hub, leaf);
    const [atHub, atLeaf] = await Promise.all([hub.connect(), leaf.connect(options)]);
    const tally = await atLeaf.register(Tally, { id: "tally" });
    const mailed = Promise.all([1, 2, 3].map((amount) => tally.$with({ durable: true }).add(amount)));
    await expect.poll(async () => (await atLeaf.stats(tally)).mail).toBe(3);
    await atLeaf.launch(Tally, { id: "tally" });
    expect(await mailed).toEqual([1, 3, 6]);
    expect((await failure(atHub.launch(Tally, { id: "tally" }))).code).toBe("ID_TAKEN");

    await tally.$shutdown();
    await atHub.launch(Tally, { id: "tally" });
    expect(await atLeaf.find({ type: Tally }).add(1)).toBe(7);
  });

  test("a domain that can't be reached is refused with the fix", async () => {
    const hub = await startHub();
    const leaf = await start(hub.remote, "leaf");
    await linked(hub, leaf);
    expect((await failure(leaf.connect())).message).toMatch(/no JetStream.*`domain`/);
    expect((await failure(leaf.connect({ domain: "hbu" }))).message).toMatch(/no JetStream in the domain "hbu"/);
    expect((await failure(leaf.connect({ domain: "a.b" }))).code).toBe("INVALID_ARGUMENT");
  });

  test("a namespace can't be made again in a second domain", async () => {
    const hub = await startHub();
    await (await hub.connect()).launch(Tally, { id: "tally" });
    const leaf = await start(`${jetStream("edge")}\n${hub.remote}`, "leaf");
    await linked(hub, leaf);
    const manager = await leaf.connect();
    for (const way of ["launch", "register"]) {
      expect((await failure(manager[way](Tally, { id: "tally" }))).message).toMatch(/two owners.*domain: "hub"/);
    }
    const own = await (await leaf.connect({ namespace: "edge" })).launch(Tally, { id: "tally" });
    expect(await own.add(1)).toBe(1);
  });

  test("when two domains that each have the namespace are joined, the agents of the newer one stop", async () => {
    const limits = { hostLease: 6000 };
    const [hub, leaf] = await Promise.all([startHub(), start(jetStream("edge"), "leaf")]);
    const older = await (await hub.connect({ limits })).launch(Tally, { id: "tally" });
    const manager = await leaf.connect({ limits });
    const newer = await manager.launch(Tally, { id: "tally", shutdownGrace: 100 });
    await leaf.stop();
    await leaf.start(`${jetStream("edge")}\n${hub.remote}`);
    const [{ error }] = await manager.wait([newer]);
    expect(String(error.errors?.[0] ?? error)).toMatch(/domain "hub"/);
    expect(await older.echo("here")).toBe("here");
  });

  test("ws:// carries agents, children and large values, and reconnects beside a TCP connection", async () => {
    const server = await startWithWebSocket();
    const overWebSocket = await server.connect({ servers: server.ws });
    const overTcp = await server.connect();
    const tally = await overWebSocket.launch(Tally, { executor: "thread" });
    const large = Buffer.alloc(3_000_000, "large");
    expect(large.equals(await tally.echo(large))).toBe(true);
    await server.stop();
    await server.start();
    expect([await tally.add(1), await overTcp.handle(tally.$id).add(1)]).toEqual([1, 2]);
    expect((await failure(server.connect({ servers: [server.ws, server.url] }))).code).toBe("INVALID_ARGUMENT");
    expect((await failure(server.connect({ servers: `ws://127.0.0.1:${await freePort()}` }))).message).toMatch(
      /No NATS server answers/,
    );
  });

  test("a borrowed WebSocket connection sends nothing but messages", async () => {
    const server = await startWithWebSocket();
    const { $id } = await (await server.connect()).launch(Tally);
    const frames = [];
    class Recording extends WebSocket {
      send(frame) {
        frames.push(Buffer.from(frame).toString("latin1"));
        super.send(frame);
      }
    }
    const wsFactory = async (url) => ({ socket: new Recording(url), encrypted: false });
    const connection = await wsconnect({ servers: server.ws, wsFactory });
    onTestFinished(() => connection.close());
    const manager = await connect({ connection });
    onTestFinished(() => manager.close());
    for (let call = 0; call < 20; call++) {
      Buffer.from("a neighbour in the pool");
      expect(await manager.handle($id).echo(call)).toBe(call);
    }
    expect(frames.filter((frame) => frame.includes("neighbour") || !frame.endsWith("\r\n"))).toEqual([]);
  });
});
