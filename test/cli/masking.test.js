import { expect, test } from "vitest";
import { masked } from "../../dist/cli/viewer/agent-access.js";

test.each([
  "Server=db;User Id=shop;Password=hidden;",
  "HOME=/app\nAPI_KEY=hidden",
  "https://shop.test/back#access_token=hidden&state=1",
  "url=https://shop.test/?token=hidden",
  '{"user":"shop","password": "a \\" hidden"}',
  "Authorization: Basic hiddenAB12==",
  "-----BEGIN RSA PRIVATE KEY-----\nhidden\n-----END RSA PRIVATE KEY-----",
  { passphrase: "hidden", access_key: "hidden", pwd: "hidden", jwt: "hidden" },
])("the viewer masks the secret in %j", (value) => {
  expect(JSON.stringify(masked({ kept: value }))).not.toContain("hidden");
});

test("the viewer masks nothing in ordinary text", () => {
  const value = { note: 'Basic information: size=3; {"colour":"red"}', passenger: "A-17" };
  expect(masked(value)).toEqual(value);
});
