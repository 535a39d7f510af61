// A pool host in the test's own process.
import { Agent, action } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { Deferred } from "../../dist/src/async/deferred.js";
import { HOST_TYPE, poolCapability } from "../../dist/src/manager/executors/pool-run.js";
import { joinPool } from "../../dist/src/manager/pool-host.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const executor = { pool: "p" };
const POLICY = { endpoints: [], folders: [], modules: [] };

test("a closing host stops launches that overlapped together, and the others newest first", async () => {
  const stopped = [];
  const [allStarting, allStopping] = [new Deferred(), new Deferred()];
  const meet =
    (all, count = 0) =>
    () => {
      if (++count === 3) all.resolve();
      return all.promise;
    };
  const [startTogether, stopTogether] = [meet(allStarting), meet(allStopping)];
  class Room extends Agent {
    onStart() {
      return this.id.startsWith("room") && startTogether();
    }
    async onStop() {
      if (this.id.startsWith("room")) await stopTogether();
      stopped.push(this.id.replace(/\d/, ""));
    }
  }
  const host = await joinPool(await world.connect(), "p", [Room], POLICY);
  const manager = await world.connect();
  const launch = (id) => manager.launch(Room, { id, executor, shutdownGrace: 60_000 });
  await launch("first");
  await Promise.all(["room1", "room2", "room3"].map(launch));
  await launch("last");
  await host.close();
  expect(stopped).toEqual(["last", "room", "room", "room", "first"]);
});

test("a launch with capabilities is not given to a host that would ignore them", async () => {
  class Searcher extends Agent {}
  /** It makes the offer of release 0.1, which names no options. */
  class OldHost extends Agent {
    static type = HOST_TYPE;
    static capabilities = [poolCapability("p")];
    offer = action(() => ({ types: ["Searcher"], running: 0 }));
  }
  const manager = await world.connect();
  await manager.launch(OldHost);
  const launch = () => manager.launch(Searcher, { executor, capabilities: ["search"] });
  expect(await failure(launch())).toMatchObject({
    code: "UNAVAILABLE",
    message: expect.stringMatching(/older Lyceum.*"capabilities"/),
  });
  const host = await joinPool(await world.connect(), "p", [Searcher], POLICY);
  for (const agent of [await launch(), await launch()])
    expect((await agent.$describe()).capabilities).toEqual(["search"]);
  await host.close();
});

test("a host warns when it can't tell two of its classes apart, even if they have no names", async () => {
  const telemetry = captureTelemetry({ logLevel: "warn" });
  world.after(() => telemetry.stop());
  await joinPool(await world.connect(), "p", [Agent.from(() => 1), Agent.from(() => 2)], POLICY);
  expect(telemetry.logs()).toMatchObject([{ attributes: { type: "Function" } }]);
});
