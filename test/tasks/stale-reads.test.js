// A leader that has been cut off from its cluster may still say that a new task does not exist.
import { expect, test } from "vitest";
import { TaskClient } from "../../dist/src/tasks/task-client.js";

/** A finished task, whose history is missing at the first reads. */
function clientOf(exists) {
  const answers = [undefined, undefined, { state: "completed" }];
  const services = { history: () => ({ last: async () => answers.shift() }), signal: new AbortController().signal };
  return new TaskClient(services, "new", exists);
}

test("a task that an agent has just given is looked for again, and an id from a user is not", async () => {
  await expect(clientOf(true).cancel()).resolves.toBeUndefined();
  await expect(clientOf(false).cancel()).rejects.toThrow(/no task "new"/);
});
