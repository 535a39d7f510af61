// `notify` posts each update of a task to a URL, in order and from the first.
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { Agent, connect, task } from "lyceum";

class Renderer extends Agent {
  render = task((job, scene) => {
    job.artifact(`${scene}-preview.png`);
    return `${scene}.png`;
  });
}

const receiver = createServer(async (request, response) => {
  const { state, artifact, result } = await json(request);
  console.log(request.headers.authorization, state, artifact ?? result ?? "-");
  response.end(() => state === "completed" && receiver.emit("completed"));
});
await once(receiver.listen(0, "127.0.0.1"), "listening");
const completed = once(receiver, "completed");

// Private and loopback addresses are refused unless they are allowed here.
const manager = await connect({ embedded: true, webhooks: { allow: ["127.0.0.1"] } });
const renderer = await manager.launch(Renderer);
const rendering = await renderer.render("nebula");
await rendering.notify({ url: `http://127.0.0.1:${receiver.address().port}/updates`, token: "example" });

await completed;
await manager.close();
receiver.close();

// Output:
// Bearer example submitted -
// Bearer example working -
// Bearer example working nebula-preview.png
// Bearer example completed nebula.png
