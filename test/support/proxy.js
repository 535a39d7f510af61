import { once } from "node:events";
import { connect, createServer } from "node:net";

const HOST = "127.0.0.1";

/**
 * A loopback TCP proxy in front of `targetPort`. `cut()` drops every connection; `block()` also refuses new ones, and
 * `stall()` passes nothing on while the connections stay open, both until `unblock()`. A cut loses what a stall held.
 */
export async function startProxy(targetPort) {
  const sockets = new Set();
  let state = "open";

  function forward(from, to) {
    sockets.add(from);
    // Not pipe(): that would resume a stalled socket whenever its peer drains.
    from.on("data", (data) => to.write(data) || from.pause());
    to.on("drain", () => state === "stalled" || from.resume());
    from.on("error", () => to.destroy());
    from.on("close", () => {
      sockets.delete(from);
      to.destroySoon();
    });
    if (state === "stalled") from.pause();
  }

  const server = createServer({ noDelay: true }, (client) => {
    if (state === "blocked") return client.destroy();
    const target = connect({ host: HOST, port: targetPort, noDelay: true });
    forward(client, target);
    forward(target, client);
  });
  await once(server.listen(0, HOST), "listening");
  const { port } = server.address();

  function cut() {
    for (const socket of sockets) socket.destroy();
  }

  return {
    port,
    url: `nats://${HOST}:${port}`,
    cut,
    block() {
      state = "blocked";
      cut();
    },
    stall() {
      state = "stalled";
      for (const socket of sockets) socket.pause();
    },
    unblock() {
      state = "open";
      for (const socket of sockets) socket.resume();
    },
    async close() {
      const closed = new Promise((resolve) => server.close(resolve));
      cut();
      await closed;
    },
  };
}
