// The form that calls an action of an agent, and shows the outcome.
import { duration } from "../../layout/wording.js";
import type { CallOutcome, LiveAction } from "../../live-model.js";
import { el, fill } from "../dom.js";
import { keyHeader } from "./key.js";
import { type Field, jsonField, schemaField } from "./schema-fields.js";

/** The fields for an action's arguments. Their value is the list of them. */
function argumentFields(input: LiveAction["input"]): Field {
  if (!input) {
    const field = jsonField("Arguments, as a JSON list", { placeholder: '[2, "text"]' });
    const read = () => {
      const args = field.read() ?? [];
      if (Array.isArray(args)) return args;
      throw new Error('The arguments must be a list in brackets, such as [2, "text"].');
    };
    return { element: field.element, read };
  }
  const fields = input.map((schema, index) => schemaField(schema, `Argument ${index + 1}`));
  const read = () => {
    const args = fields.map((field) => field.read());
    return args.slice(0, args.findLastIndex((value) => value !== undefined) + 1);
  };
  return { element: el("div", { class: "inputs" }, ...fields.map(({ element }) => element)), read };
}

async function send(agent: string, action: string, args: unknown): Promise<CallOutcome> {
  const response = await fetch("/api/live/call", {
    method: "POST",
    headers: { ...keyHeader(), "content-type": "application/json" },
    body: JSON.stringify({ agent, action, args }),
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** A form for an agent's actions. Where they are not known, the reader types a name. */
export function callForm(agent: string, actions: LiveAction[] | undefined): HTMLElement {
  if (actions?.length === 0) return el("p", { class: "soft" }, "It has no actions.");
  const options = actions?.map(({ name, kind }) =>
    el("option", { value: name }, kind === "action" ? name : `${name} (${kind})`),
  );
  const choice = options
    ? el("select", { "aria-label": "Action" }, ...options)
    : el("input", { "aria-label": "Action", placeholder: "The action's name", required: true, spellcheck: "false" });
  const inputs = el("div", { class: "inputs" });
  const submit = el("button", { type: "submit" }, "Call");
  const outcome = el("div", { class: "outcome", role: "status" });
  let args: Field;

  function choose(): void {
    const action = actions?.find(({ name }) => name === choice.value);
    args = argumentFields(action?.input);
    fill(inputs, action?.description && el("p", { class: "soft message" }, action.description), args.element);
    fill(outcome);
  }

  async function call(): Promise<void> {
    submit.disabled = true;
    fill(outcome, el("p", { class: "soft" }, "Waiting for the answer…"));
    try {
      const answer = await send(agent, choice.value, args.read());
      if ("error" in answer) throw new Error(answer.error);
      const summary = el("p", { class: "soft" }, `Answered in ${duration(answer.ms)}. ${answer.note ?? ""}`);
      fill(outcome, summary, el("pre", {}, JSON.stringify(answer.result, null, 2)));
    } catch (error) {
      fill(outcome, el("p", { class: "trouble failed" }, (error as Error).message));
    } finally {
      submit.disabled = false;
    }
  }

  const form = el("form", { class: "call", autocomplete: "off" }, choice, inputs, submit, outcome);
  if (options) choice.addEventListener("change", choose);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    void call();
  });
  choose();
  return form;
}
