// The HTTP front. It keeps nothing itself, so any number of these can run.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

export function createFront(manager) {
  // A durable call waits for a host if there is none, and takes effect once even if its host dies.
  const chatOf = (user) => manager.get("Chat", user).$with({ durable: true });
  const routes = {
    "GET users messages": (user) => chatOf(user).history(),
    "POST users messages": (user, { text }) => chatOf(user).say(text),
    "POST users reminders": (user, { text, after }) => chatOf(user).remind(text, after),
    "POST users refunds": async (user, { amount }) => (await chatOf(user).refund(amount)).id,
    "GET refunds state": async (id) => (await manager.task(id).status()).state,
    "POST refunds approval": (id, { approved }) => manager.task(id).reply(approved),
  };
  return createServer(async (request, response) => {
    const [, collection, id = "", member] = request.url.split("/");
    const route = routes[`${request.method} ${collection} ${member}`];
    const answer = (status, body) => response.writeHead(status).end(JSON.stringify(body ?? null));
    if (!route) return answer(404, { error: "There is no such route." });
    try {
      answer(200, await route(decodeURIComponent(id), request.method === "POST" ? await json(request) : {}));
    } catch (error) {
      answer(error.code === "INVALID_ARGUMENT" || error instanceof SyntaxError ? 400 : 500, { error: error.message });
    }
  });
}
