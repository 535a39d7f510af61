// Two agents talk to each other. Handles travel as arguments, and an action knows who called it.
import { Agent, action, connect, currentCall } from "lyceum";

class Player extends Agent {
  serve = action((opponent) => opponent.$send("hit", 1));

  hit = action(async (strokes) => {
    const { source, sourceHandle } = currentCall();
    console.log(`${strokes}: ${source} to ${this.id}`);
    if (strokes < 4) await sourceHandle.$send("hit", strokes + 1);
    else this.shutdown();
  });
}

const manager = await connect({ embedded: true });
const ping = await manager.launch(Player, { id: "ping" });
const pong = await manager.launch(Player, { id: "pong" });
await ping.$send("serve", pong);
await manager.wait([ping, pong], { until: "first" });
await manager.close();

// Output:
// 1: ping to pong
// 2: pong to ping
// 3: ping to pong
// 4: pong to ping
