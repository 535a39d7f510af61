// A task can ask its client questions, for as many turns as it needs.
import { Agent, connect, task } from "lyceum";

class Booking extends Agent {
  book = task(async (job) => {
    const instrument = await job.ask("Which instrument?");
    let hours = await job.ask("For how many hours?");
    while (hours > 4) hours = await job.ask("Four at most. How many?");
    return `The ${instrument} is yours for ${hours} hours.`;
  });
}

const manager = await connect({ embedded: true });
const booking = await manager.launch(Booking);

const answers = ["laser", 8, 3];
const conversation = await booking.book();
for await (const { question } of conversation.updates()) {
  if (question === undefined) continue;
  console.log(question, answers[0]);
  await conversation.reply(answers.shift());
}
console.log(await conversation.result());
await manager.close();

// Output:
// Which instrument? laser
// For how many hours? 8
// Four at most. How many? 3
// The laser is yours for 3 hours.
