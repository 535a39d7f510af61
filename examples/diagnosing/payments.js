import { Agent, action } from "lyceum";

export class Payments extends Agent {
  charge = action((amount) => `paid ${amount}`);
}
