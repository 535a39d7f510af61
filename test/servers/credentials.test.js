import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createAccount, createUser } from "@nats-io/nkeys";
import { expect, test } from "vitest";
import { selfSigned } from "../support/certificates.js";
import { scratchFolder } from "../support/processes.js";
import { freePort, onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import { createDeployment } from "./fixtures/operator.js";
import { Tally } from "./fixtures/tally.js";

const JETSTREAM = "jetstream { store_dir: $STORE }";
const refusals = (server) => server.log.match(/authentication error|violation/gi)?.length ?? 0;

onEachServer(({ start }) => {
  test("a key file is read again at a reconnect, and refusals until then are an outage", async () => {
    const [old, fresh] = [createUser(), createUser()];
    const config = (user) => `${JETSTREAM}\nauthorization { users: [{ nkey: ${user.getPublicKey()} }] }`;
    const server = await start(config(old));
    const nkeyFile = join(scratchFolder({ key: old.getSeed() }), "key");
    const tally = await (await server.connect({ nkeyFile })).launch(Tally);
    const impatient = (await server.connect({ nkeyFile, limits: { outageGrace: 1000 } })).handle(tally.$id);
    await tally.add(1);

    writeFileSync(nkeyFile, "half writ");
    await server.reload(config(fresh));
    await expect.poll(() => refusals(server)).toBeGreaterThan(8);
    const waiting = tally.add(1);
    expect(await failure(impatient.echo(1))).toMatchObject({
      code: "UNAVAILABLE",
      message: expect.stringMatching(/refused the connection.*Authorization Violation/),
    });
    writeFileSync(nkeyFile, fresh.getSeed());
    expect(await waiting).toBe(2);
    await expect.poll(() => impatient.echo(1).catch(() => {})).toBe(1);
  });

  test("in operator mode, agents work in any executor and a credentials file can be replaced", async () => {
    const deployment = createDeployment();
    const server = await start(deployment.config);
    const credsFile = join(scratchFolder({ creds: deployment.creds() }), "creds");
    const manager = await server.connect({ credsFile });
    const tally = await manager.register(Tally, { id: "tally" });
    const mailed = tally.$with({ durable: true }).add(5);
    await manager.launch(Tally, { id: "tally", executor: "thread" });
    expect(await mailed).toBe(5);

    await server.stop();
    writeFileSync(credsFile, deployment.creds(createAccount()));
    await server.start();
    await expect.poll(() => refusals(server)).toBeGreaterThan(6);
    expect((await failure(server.connect({ credsFile }))).message).toMatch(/refused the credentials/);
    writeFileSync(credsFile, deployment.creds());
    expect(await tally.add(1)).toBe(6);

    writeFileSync(credsFile, "no credentials");
    expect((await failure(server.connect({ credsFile }))).message).toMatch(/holds no user JWT/);
  });

  test.each(["tls", "wss"])("certificate files are read again at a reconnect, over %s", async (scheme) => {
    const folder = scratchFolder();
    const [certFile, keyFile] = [join(folder, "cert"), join(folder, "key")];
    const renew = ({ cert, key } = selfSigned()) => [writeFileSync(certFile, cert), writeFileSync(keyFile, key)];
    renew();
    const tls = `tls { cert_file: "${certFile}", key_file: "${keyFile}", ca_file: "${certFile}", verify: true }`;
    const port = await freePort();
    const server = await start(`${JETSTREAM}\n${tls}\nwebsocket { listen: "127.0.0.1:${port}", ${tls} }`);
    const servers = `${scheme}://localhost:${scheme === "wss" ? port : server.port}`;
    expect((await failure(server.connect({ servers }))).message).toMatch(/TLS with the NATS server/);
    const manager = await server.connect({ servers, nats: { tls: { certFile, keyFile, caFile: certFile } } });
    const tally = await manager.launch(Tally);
    await tally.add(1);

    await server.stop();
    renew();
    await server.start();
    expect(await tally.add(1)).toBe(2);
  });
});
