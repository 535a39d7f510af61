// A durable call is repeated after a crash until it is answered, and changes the state exactly once.
// The crash is logged to stderr.
import { connect } from "lyceum";
import { Account } from "./agents/account.js";

const manager = await connect({ embedded: true });
const account = await manager.launch(Account, { id: "account", executor: "process", restart: { max: 3 } });

await account.doom();
const invoice = account.$with({ durable: true, id: "invoice-17" });
console.log("through a crash:", await invoice.deposit(100));

// The id names the call, so sending it again gives the first answer and runs nothing.
console.log("sent again:", await invoice.deposit(100));
console.log("another call:", await account.deposit(1));
await manager.close();

// Output:
// through a crash: 100
// sent again: 100
// another call: 101
