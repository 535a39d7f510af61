// A shop's assistant, with a model that calls other agents as tools. A refund waits for approval, and the assistant's
// host is replaced meanwhile. To see each answer as one timeline with its tokens:
//
//   npx lyceum run examples/assistant/main.js
import { OpenTelemetry } from "@ai-sdk/otel";
import { registerTelemetry } from "ai";
import { connect } from "lyceum";
import { Assistant } from "./assistant.js";
import { Orders, Payments } from "./shop.js";

registerTelemetry(new OpenTelemetry());

const manager = await connect({ embedded: true });
await manager.launch(Orders, { id: "orders" });
const payments = await manager.launch(Payments, { id: "payments" });
let host = await manager.serve(Assistant);

async function converse(conversation, text, approves) {
  console.log(`${conversation}: ${text}`);
  const answering = await manager.get(Assistant, conversation).answer(text);
  for await (const { question } of answering.updates()) {
    if (!question) continue;
    console.log(`  Allow ${question.tool} ${JSON.stringify(question.input)}? ${approves ? "Yes" : "No"}.`);
    await host.close();
    await answering.reply(approves);
    host = await manager.serve(Assistant);
  }
  console.log(`  ${await answering.result()}`);
}

await converse("first", "Order 42 came broken.", true);
await converse("second", "I want money for order 42 too.", false);
await converse("second", "Then for order 7.");
console.log(await payments.list());
await manager.close();

// Output:
// first: Order 42 came broken.
//   Allow Payments_refund {"order":42,"amount":20}? Yes.
//   You get 20 back for your flask.
// second: I want money for order 42 too.
//   Allow Payments_refund {"order":42,"amount":20}? No.
//   Sorry. That was not approved.
// second: Then for order 7.
//   Sorry. There is no order 7.
// [ { order: 42, amount: 20 } ]
