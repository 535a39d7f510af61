import { Agent, action, state } from "lyceum";

export class Account extends Agent {
  static module = import.meta.url;
  balance = state(0);
  #doomed = false;

  deposit = action((amount) => {
    this.balance.value += amount;
    if (this.#doomed) process.exit(1);
    return this.balance.value;
  });

  /** Makes this process die in the middle of its next deposit. */
  doom = action(() => {
    this.#doomed = true;
  });
}
