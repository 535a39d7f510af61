// The agents that the assistant uses as tools. They know nothing of models.
import { Agent, action, state } from "lyceum";
import { z } from "zod";

export class Orders extends Agent {
  find = action({ description: "The item and the price of an order", input: [z.number()] }, (order) => {
    if (order !== 42) throw new RangeError(`There is no order ${order}.`);
    return { item: "flask", price: 20 };
  });
}

export class Payments extends Agent {
  refunds = state([]);

  refund = action({ description: "Pays money back", input: [z.number(), z.number().positive()] }, (order, amount) => {
    this.refunds.value.push({ order, amount });
    return "paid";
  });

  /** It has no `input` schemas, so it is no tool. */
  list = action(() => this.refunds.value);
}
