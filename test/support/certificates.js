import { generateKeyPairSync, sign } from "node:crypto";

/** One DER element. */
function der(tag, ...parts) {
  const body = Buffer.concat(parts);
  const length =
    body.length < 128
      ? [body.length]
      : body.length < 256
        ? [0x81, body.length]
        : [0x82, body.length >> 8, body.length & 255];
  return Buffer.concat([Buffer.from([tag, ...length]), body]);
}
const sequence = (...parts) => der(0x30, ...parts);
const hex = (text) => Buffer.from(text, "hex");
const oid = (text) => der(0x06, hex(text));

/** A self-signed certificate for 127.0.0.1 that serves as authority, server and client. Node has no API that makes one. */
export function selfSigned() {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const ecdsaWithSha256 = sequence(oid("2a8648ce3d040302"));
  const name = sequence(der(0x31, sequence(oid("550403"), der(0x0c, Buffer.from("lyceum test")))));
  const validity = sequence(der(0x17, Buffer.from("200101000000Z")), der(0x18, Buffer.from("99991231235959Z")));
  const isAuthority = sequence(oid("551d13"), der(0x04, sequence(hex("0101ff"))));
  const addresses = sequence(
    oid("551d11"),
    der(0x04, sequence(der(0x87, hex("7f000001")), der(0x82, Buffer.from("localhost")))),
  );
  const key = publicKey.export({ type: "spki", format: "der" });
  const content = sequence(
    der(0xa0, hex("020102")),
    hex("020101"),
    ecdsaWithSha256,
    name,
    validity,
    name,
    key,
    der(0xa3, sequence(isAuthority, addresses)),
  );
  const signed = sequence(content, ecdsaWithSha256, der(0x03, hex("00"), sign("sha256", content, privateKey)));
  const lines = signed.toString("base64").replace(/.{1,64}/g, "$&\n");
  return {
    cert: `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`,
    key: privateKey.export({ type: "pkcs8", format: "pem" }),
  };
}
