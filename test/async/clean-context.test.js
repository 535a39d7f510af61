import { AsyncLocalStorage } from "node:async_hooks";
import { createRequire } from "node:module";
import { expect, test } from "vitest";

const user = new AsyncLocalStorage();
// As in a service that loads the library inside its first request.
const { inCleanContext } = user.run("loader", () =>
  createRequire(import.meta.url)("../../dist/src/async/clean-context.js"),
);

test("work sees no store: not its caller's, not the loader's, and not one that earlier work entered", async () => {
  await user.run("caller", async () => {
    inCleanContext(() => user.enterWith("earlier"));
    expect(inCleanContext(() => user.getStore())).toBeUndefined();
    expect(await inCleanContext(() => Promise.resolve().then(() => user.getStore()))).toBeUndefined();
    expect(user.getStore()).toBe("caller");
  });
});

test("what work enters lasts across its own awaits", async () => {
  const work = async () => {
    user.enterWith("own");
    await new Promise(setImmediate);
    return user.getStore();
  };
  expect(await inCleanContext(work)).toBe("own");
});
