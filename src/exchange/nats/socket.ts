// Makes a connection of the NATS client, over TCP or over a WebSocket as each address says.
//
// The client's public ways, `connect` and `wsconnect`, each set one kind of socket for the whole process. A connection of
// the other kind can then never reconnect. `wsconnect` also needs a newer Node than 20, and takes no TLS options. So like
// fast-publish.ts, this goes one level below them, in the one version of the client that the package pins.
import type { Socket } from "node:net";
import { Duplex } from "node:stream";
import {
  type Deferred,
  type NatsConnection,
  NatsConnectionImpl,
  type NodeConnectionOptions,
  ProtocolHandler,
  setTransportFactory,
} from "@nats-io/transport-node";
import { NodeTransport, nodeResolveHost } from "@nats-io/transport-node/lib/node_transport.js";
import type { WebSocket } from "ws";

/** `src` is the address as it was given, or as a server announced it. */
type Address = Parameters<NodeTransport["connect"]>[0] & { src: string };

/** A server has greeted the client, and then closed the connection. Its reason is lost if the close overtakes it. */
export class HungUp extends Error {}

export const isWebSocketUrl = (url: string): boolean => /^wss?:\/\//i.test(url);

/** A server announces its peers without a scheme, so they get that of the addresses given. */
function webSocketUrl({ src }: Address, { servers = [] }: NodeConnectionOptions): string | undefined {
  if (src.includes("://")) return isWebSocketUrl(src) ? src : undefined;
  const given = [servers].flat().find(isWebSocketUrl);
  return given && `${new URL(given).protocol}//${src}`;
}

/** The stream that `ws` itself offers needs listeners of its own, and the client removes all listeners from its socket. */
function asStream(webSocket: WebSocket): Duplex {
  const stream = new Duplex({
    read() {},
    write(bytes: Buffer, _encoding, done) {
      webSocket.send(bytes);
      done();
    },
    destroy(error, done) {
      webSocket.terminate();
      done(error);
    },
  });
  webSocket.on("message", (bytes) => stream.push(bytes));
  webSocket.on("error", (error) => stream.destroy(error));
  webSocket.on("close", () => stream.destroy());
  return stream;
}

/** The client's transport for TCP, which works on any stream of bytes. */
class AnySocketTransport extends NodeTransport {
  override async connect(address: Address, options: NodeConnectionOptions): Promise<void> {
    const url = webSocketUrl(address, options);
    if (!url) return super.connect(address, options);
    // TLS lies below a WebSocket, so the client must not start it again.
    this.options = options;
    const { WebSocket } = await import("ws");
    const tls = options.tls ? { ...options.tls, ...(await this.loadClientCerts()) } : {};
    const webSocket = new WebSocket(url, { ...tls, perMessageDeflate: false, handshakeTimeout: options.timeout });
    this.socket = asStream(webSocket) as Socket;
    try {
      await this.peekInfo();
      if (this.done) throw new Error("the try was given up");
    } catch (error) {
      this.socket.destroy();
      throw error ?? new Error("the server closed the WebSocket");
    }
    this.connected = true;
    this.setupHandlers();
    this.signal.resolve();
  }
}

const useOwnTransport = () =>
  setTransportFactory({ factory: () => new AnySocketTransport(), dnsResolveFn: nodeResolveHost });

/** Opens a connection, and rejects with the client's error if it can't. */
export async function connectSocket(options: NodeConnectionOptions): Promise<NatsConnection> {
  useOwnTransport();
  // A WebSocket is opened by its URL, not by the addresses that its name resolves to.
  const byName = [options.servers ?? []].flat().some(isWebSocketUrl) && { resolve: false };
  const connection: NatsConnectionImpl = Reflect.construct(NatsConnectionImpl, [{ ...options, ...byName }]);
  const protocol = new ProtocolHandler(connection.options, connection);
  // The client calls this before each try to connect. What it gives settles when the server has accepted the try.
  const prepare: () => Deferred<void> = Reflect.get(protocol, "prepare");
  Reflect.set(protocol, "prepare", () => {
    useOwnTransport();
    const accepted = prepare.call(protocol);
    // A server that is at its limit of connections says so and hangs up. The client would wait for its timeout.
    void protocol.transport.closed().then(() => accepted.reject(protocol.lastError ?? new HungUp("it hung up")));
    return accepted;
  });
  await protocol.dialLoop();
  connection.protocol = protocol;
  // The client would subscribe for its requests only at the first one, and not notice if that were past a limit.
  Reflect.get(protocol, "initMux").call(protocol);
  return connection;
}
