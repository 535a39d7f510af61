// One agent for each user. `lyceum serve chat.js --keyed Chat` makes a process a host for them.
import { Agent, action, state, task } from "lyceum";

export class Chat extends Agent {
  messages = state([]);

  history = action(() => this.messages.value);
  say = action((text) => this.messages.value.push(text));
  remind = action((text, after) => this.self().$schedule({ after }, "say", `Reminder: ${text}`));

  refund = task({ durable: true }, async (job, amount) => {
    // A step may run again after a crash. Its call has a name, so the message is added once.
    const tell = (name, text) =>
      job.step(name, () =>
        this.self()
          .$with({ id: `${job.id}/${name}` })
          .say(text),
      );
    await tell("request", `A refund of ${amount} waits for approval.`);
    const outcome = (await job.ask(`Refund ${amount}?`)) ? "paid" : "declined";
    await tell("outcome", `The refund was ${outcome}.`);
    return outcome;
  });
}
