// Serves an agent over A2A, and calls it over HTTP as an outside agent would.
//   node examples/a2a/main.js
import { connect } from "lyceum";
import { connectA2A, startGateway } from "lyceum/a2a";
import { Concierge } from "./concierge.js";

const manager = await connect({ embedded: true });
const gateway = await startGateway(manager, { agents: { concierge: await manager.launch(Concierge) } });

const remote = await connectA2A(gateway.urlOf("concierge"));
console.log(`${remote.card.name} can: ${remote.card.skills.map(({ id }) => id).join(", ")}`);

// An action answers with a message.
console.log((await remote.send("Ada", { skill: "greet" })).text);

// A stream arrives piece by piece.
for await (const { text } of remote.stream("The terrace", { skill: "directions" })) process.stdout.write(text);
console.log();

// A task can ask, and can reject.
const asked = await remote.send("noon", { skill: "book" });
const booked = await remote.send(2, { taskId: asked.taskId });
const refused = await remote.send("midnight", { skill: "book" });
for (const { state, text } of [asked, booked, refused]) console.log(`${state}: ${text}`);

await gateway.close();
await manager.close();
