import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { inspect, promisify } from "node:util";
import { createAccount, createOperator, createUser } from "@nats-io/nkeys";
import { connect as connectNats, nkeyAuthenticator } from "@nats-io/transport-node";
import { Agent, action, connect } from "lyceum";
import { captureTelemetry, startNats } from "lyceum/testing";
import { describe, expect, onTestFinished, test } from "vitest";
import { Counter } from "../fixtures/agents.js";
import { selfSigned } from "../support/certificates.js";
import { CLI, failure } from "../support/world.js";
import { Snoop } from "./fixtures/snoop.js";

const SECRET = "s3cret-p4ss/w@rd";

function file(text) {
  const folder = mkdtempSync(join(tmpdir(), "lyceum-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, "file"), text);
  return join(folder, "file");
}

async function serverWith(config) {
  const server = await startNats({ token: false, config });
  onTestFinished(() => server.stop());
  return server;
}

async function open(options) {
  const manager = await connect(options);
  onTestFinished(() => manager.close());
  return manager;
}

function jwt(issuer, subject, nats) {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const claims = {
    jti: "test",
    iat: 1,
    iss: issuer.getPublicKey(),
    sub: subject.getPublicKey(),
    name: "test",
    nats: { version: 2, ...nats },
  };
  const content = `${encode({ typ: "JWT", alg: "ed25519-nkey" })}.${encode(claims)}`;
  return `${content}.${Buffer.from(issuer.sign(Buffer.from(content))).toString("base64url")}`;
}

/** Each gives a server's config, and the same credentials as options and as variables. */
const WAYS = {
  "a token": () => ({
    config: `authorization { token: "${SECRET}" }`,
    options: { nats: { token: SECRET } },
    env: { NATS_TOKEN: SECRET },
    secret: SECRET,
  }),
  "a password": () => ({
    config: `authorization { user: ann, password: "${SECRET}" }`,
    options: { nats: { user: "ann", pass: SECRET } },
    env: { NATS_USER: "ann", NATS_PASSWORD: SECRET },
    secret: SECRET,
  }),
  "an NKey": () => {
    const user = createUser();
    const secret = Buffer.from(user.getSeed()).toString();
    const nkeyFile = file(`${secret}\r\n`);
    return {
      config: `authorization { users: [{ nkey: ${user.getPublicKey()} }] }`,
      options: { nkeyFile },
      env: { NATS_NKEY: nkeyFile },
      secret,
    };
  },
  "a credentials file": () => {
    const [operator, system, account, user] = [createOperator(), createAccount(), createAccount(), createUser()];
    const unlimited = { subs: -1, data: -1, payload: -1 };
    const limits = { ...unlimited, conn: -1, leaf: -1, imports: -1, exports: -1, wildcards: true };
    const storage = { mem_storage: -1, disk_storage: -1, streams: -1, consumer: -1 };
    const preload = (keys, more) =>
      `${keys.getPublicKey()}: "${jwt(operator, keys, { type: "account", limits: { ...limits, ...more } })}"`;
    const secret = Buffer.from(user.getSeed()).toString();
    const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
    const credsFile = file(
      block("NATS USER JWT", jwt(account, user, { type: "user", ...unlimited })) + block("USER NKEY SEED", secret),
    );
    const config = `operator: "${jwt(operator, operator, { type: "operator" })}"
      system_account: ${system.getPublicKey()}
      resolver: MEMORY
      resolver_preload: { ${preload(system)}, ${preload(account, storage)} }`;
    return { config, options: { credsFile }, env: { NATS_CREDS: credsFile }, secret };
  },
  "a TLS client certificate": () => {
    const { cert, key } = selfSigned();
    const [certFile, keyFile] = [file(cert), file(key)];
    const path = JSON.stringify;
    return {
      config: `tls { cert_file: ${path(certFile)}, key_file: ${path(keyFile)}, ca_file: ${path(certFile)}, verify: true, timeout: 20 }`,
      options: { nats: { tls: { ca: cert, cert, key } } },
      env: { NATS_CA: certFile, NATS_CERT: certFile, NATS_KEY: keyFile },
      secret: key.split("\n")[1],
    };
  },
};

test.each(Object.keys(WAYS))(
  "%s works through connect, a child and the command line, and shows nowhere",
  async (way) => {
    const { config, options, env, secret } = WAYS[way]();
    const { url } = await serverWith(config);
    const telemetry = captureTelemetry();
    onTestFinished(() => telemetry.stop());
    const refused = await failure(connect({ servers: url }));
    expect(refused).toMatchObject({
      code: "UNAVAILABLE",
      message: expect.stringMatching(/refused the credentials|TLS/),
    });

    const manager = await open({ servers: url, ...options });
    const snoop = await manager.launch(Snoop, { id: "snoop", executor: "process" });
    const { stdout, stderr } = await promisify(execFile)(process.execPath, [CLI, "ps", "--json"], {
      env: { ...process.env, ...env, NATS_URL: url },
    });
    expect(stdout).toContain('"snoop"');
    const spans = telemetry.spans().map(({ name, attributes, events }) => ({ name, attributes, events }));
    const logs = telemetry.logs().map(({ body, attributes }) => ({ body, attributes }));
    expect(
      inspect([await snoop.services(), stdout, stderr, spans, logs], { depth: null, maxStringLength: null }),
    ).not.toContain(secret);
  },
);

test("credentials in a URL work, and wrong ones are refused without being shown", async () => {
  const { port } = await serverWith(WAYS["a password"]().config);
  const manager = await open({ servers: `nats://ann:${encodeURIComponent(SECRET)}@127.0.0.1:${port}` });
  expect(await (await manager.launch(Counter)).add(1)).toBe(1);
  const error = await failure(connect({ servers: `nats://ann:wrong-one@127.0.0.1:${port}` }));
  expect(error.message).toContain("refused the credentials");
  expect(inspect(error, { depth: null })).not.toContain("wrong-one");
});

test("credentials that can't go to a child, or can't be read, are explained", async () => {
  const { config, secret } = WAYS["an NKey"]();
  const { url } = await serverWith(config);
  const manager = await open({ servers: url, nats: { authenticator: nkeyAuthenticator(Buffer.from(secret)) } });
  await expect(manager.launch(Counter, { executor: "process" })).rejects.toThrow(
    /nats\.authenticator is a function.*nkeyFile/,
  );
  const error = await failure(connect({ servers: url, nkeyFile: secret }));
  expect(error.message).toContain("can't be read");
  expect(error.message).not.toContain(secret);
});

describe("the shipped accounts.conf", () => {
  async function start() {
    const shipped = readFileSync(new URL("../../deploy/accounts.conf", import.meta.url), "utf8");
    // The test's server brings its own port and folder.
    const accounts = shipped.slice(shipped.indexOf("\naccounts {"));
    const { url } = await serverWith(`SHOP_PASSWORD: shop\nKIOSK_PASSWORD: kiosk\nLAB_PASSWORD: lab\n${accounts}`);
    const as = (user, namespace, nats) => open({ servers: url, namespace, nats: { user, pass: user, ...nats } });
    const shop = await as("shop", "shop");
    await Promise.all(["billing", "payroll"].map((id) => shop.launch(Counter, { id })));
    return { url, as, shop };
  }

  test("keeps two namespaces apart, JetStream included", async () => {
    const { url, as, shop } = await start();
    const intruder = await as("lab", "shop");
    expect([(await failure(intruder.handle("billing").add(1))).code, await intruder.discover()]).toEqual([
      "UNKNOWN_AGENT",
      [],
    ]);
    const nats = await connectNats({ servers: url, user: "lab", pass: "lab" });
    onTestFinished(() => nats.close());
    expect((await nats.request("$JS.API.STREAM.NAMES", "", { timeout: 20_000 })).json().total).toBe(0);
    await intruder.launch(Counter, { id: "billing", args: [100] });
    expect(await shop.handle("billing").add(1)).toBe(1);
  });

  test("lets the kiosk call one agent, and says at once what it may not do", async () => {
    const { as, shop } = await start();
    const kiosk = await as("kiosk", "shop", { inboxPrefix: "_KIOSK" });
    const billing = kiosk.handle("billing");
    expect(await billing.add(2)).toBe(2);
    class Local extends Agent {
      nothing = action(() => {});
    }
    const attempts = [
      () => kiosk.handle("payroll").add(1),
      () => kiosk.discover(),
      () => kiosk.launch(Local),
      () => billing.$with({ durable: true }).add(1),
      () => as("kiosk", "shop"),
      () =>
        shop
          .handle("billing")
          .$shutdown()
          .then(() => billing.add(1)),
    ];
    for (const attempt of attempts) {
      expect(await failure(attempt())).toMatchObject({
        code: "UNAVAILABLE",
        message: expect.stringContaining("denied permission"),
      });
    }
    expect(await shop.handle("payroll").add(0)).toBe(0);
  });
});
