import { Agent } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

function watchWarnings() {
  const telemetry = captureTelemetry({ logLevel: "warn" });
  world.after(() => telemetry.stop());
  return () => telemetry.logs();
}

test("capabilities without static are a warning, once, unless they are published anyway", async () => {
  const warnings = watchWarnings();
  class Forgetful extends Agent {
    capabilities = ["search"];
  }
  const manager = await world.connect();
  await manager.launch(Forgetful, { capabilities: ["search"] });
  expect(warnings()).toEqual([]);
  await Promise.all([manager.launch(Forgetful), manager.launch(Forgetful)]);
  expect(warnings()).toMatchObject([
    { body: expect.stringContaining("static capabilities"), attributes: { type: "Forgetful" } },
  ]);
});

test("two classes of one type are a warning, once", async () => {
  const warnings = watchWarnings();
  const [one, other] = [class e extends Agent {}, class e extends Agent {}];
  const manager = await world.connect();
  await Promise.all([manager.launch(one), manager.launch(new one())]);
  expect(warnings()).toEqual([]);
  await Promise.all([manager.register(other), manager.launch(other), manager.launch(one)]);
  expect(warnings()).toMatchObject([{ body: expect.stringContaining("static type"), attributes: { type: "e" } }]);
});

test("functions and classes that have no name share a type without a warning", async () => {
  const warnings = watchWarnings();
  const manager = await world.connect();
  const classes = [Agent.from(() => 1), Agent.from(() => 2), class extends Agent {}, class extends Agent {}];
  await Promise.all(classes.map((Class) => manager.register(Class)));
  expect(warnings()).toEqual([]);
});

test("a launch that fails for want of args says so, and optional arguments may still be left out", async () => {
  const warnings = watchWarnings();
  class Eager extends Agent {
    constructor(settings) {
      super();
      this.url = settings.url;
    }
  }
  class Heir extends Eager {}
  class Late extends Agent {
    constructor(settings) {
      super();
      this.settings = settings;
    }
    onStart() {
      return this.settings.url;
    }
  }
  class Optional extends Agent {
    constructor(settings) {
      super();
      this.url = settings?.url ?? "none";
    }
  }
  const manager = await world.connect();
  await manager.launch(Optional);
  expect(warnings()).toEqual([]);
  for (const Class of [Eager, Heir, Late]) {
    expect(await failure(manager.launch(Class))).toMatchObject({
      code: "INVALID_ARGUMENT",
      message: expect.stringMatching(`${Class.name} takes 1 argument, but the launch gave none.*args`),
      cause: { name: "TypeError" },
    });
  }
  expect(warnings()).toMatchObject([{ attributes: { undefined_field: "settings" } }]);
  expect((await failure(manager.launch(Eager, { args: [null] }))).name).toBe("TypeError");
});
