// The assistant's model. Any provider's model can take its place.
import { scriptedModel } from "../agents/scripted-model.js";

export const model = scriptedModel((text, [found, refund]) => {
  const order = Number(text.match(/\d+/));
  if (!found) return { tool: "Orders_find", input: { order } };
  if (!found.price) return `Sorry. ${found}`;
  if (!refund) return { tool: "Payments_refund", input: { order, amount: found.price } };
  return refund === "paid" ? `You get ${found.price} back for your ${found.item}.` : `Sorry. ${refund}`;
});
