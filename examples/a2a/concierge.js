import { Agent, action, task } from "lyceum";

/** An ordinary agent. Nothing in it knows of A2A. */
export class Concierge extends Agent {
  static description = "Greets guests, shows the way and books tables.";

  greet = action({ description: "Greets a guest by name." }, (name) => `Hello, ${name}.`);

  directions = action({ description: "Tells the way, step by step." }, async function* () {
    yield "Go left, ";
    yield "then up the stairs.";
  });

  book = task({ description: "Books a table at a time." }, async (job, time) => {
    if (time === "midnight") job.reject("We close at ten.");
    const guests = await job.ask("For how many?");
    return `A table for ${guests} at ${time}.`;
  });
}
