// Keyed agents and schedules. Checked by the compiler against the built declarations, and never run.
import { Agent, action, type Handle, type Manager } from "lyceum";
import { startGateway } from "lyceum/a2a";
import { expectTypeOf } from "vitest";

declare const manager: Manager;

class Chat extends Agent {
  constructor(readonly user: string) {
    super();
  }
  say = action((text: string) => text.length);
  remind = action(() => this.self().$schedule({ after: 1 }, "say", "later"));
}
class Plain extends Agent {}
class Sized extends Agent {
  constructor(
    readonly user: string,
    readonly size: number,
  ) {
    super();
  }
}

await using _served = await manager.serve(Chat, { idle: 1, always: ["main"], maxAgents: 2, maxConcurrency: 1 });
await manager.serve(Plain);
await manager.serve(Plain, { args: () => [] });
await manager.serve(Sized, { args: (key) => [key, 1] });
const chat = manager.get(Chat, "a");
expectTypeOf(chat).toEqualTypeOf<Handle<Chat>>();
expectTypeOf(await manager.get<Chat>("Chat", "a").say("")).toEqualTypeOf<number>();
expectTypeOf(await chat.$schedule({ at: new Date() }, "say", "hello")).toEqualTypeOf<string>();
await startGateway(manager, { agents: { chat: { keyed: Chat }, sized: { keyed: Sized, key: (of) => of.contextId } } });

// @ts-expect-error: the constructor needs more than the key.
await manager.serve(Sized);
// @ts-expect-error: its arguments are typed.
await manager.serve(Sized, { args: (key) => [key, "big"] });
// @ts-expect-error: so are those of a scheduled call.
await chat.$schedule({ after: 1 }, "say", 1);
