// Builds form fields from a JSON Schema. What has no simple field is typed as JSON. The agent does the checking.
import { type Attributes, el } from "../dom.js";

/** A part of a form. */
export interface Field {
  element: HTMLElement;
  /** Its value, or undefined if it is left empty. It throws if what was typed can't be read. */
  read(): unknown;
}

type Schema = Record<string, unknown>;

/** Objects deeper than this are typed as JSON. */
const MAX_DEPTH = 3;

const isSchema = (value: unknown): value is Schema => typeof value === "object" && value !== null;
const textIn = (value: unknown) => (typeof value === "string" ? value : undefined);

function labelled(label: string, control: HTMLElement, description?: string): HTMLElement {
  control.ariaLabel = label;
  return el("label", {}, el("span", {}, label), control, description && el("small", { class: "soft" }, description));
}

/** A field that takes any JSON. */
export function jsonField(label: string, attributes: Attributes, description?: string): Field {
  const area = el("textarea", { rows: 2, spellcheck: "false", ...attributes });
  const read = () => {
    try {
      return area.value.trim() ? JSON.parse(area.value) : undefined;
    } catch (error) {
      throw new Error(`${label}: this is not JSON (${(error as Error).message}). Text needs double quotes.`);
    }
  };
  return { element: labelled(label, area, description), read };
}

/** `isRequired` is undefined for a whole argument, since its schema does not tell. */
function objectField(schema: Schema, label: string, isRequired: boolean | undefined, depth: number): Field {
  const required = Array.isArray(schema.required) ? schema.required : [];
  const fields = Object.entries(schema.properties as Schema).map(([name, each]) => {
    // The fields of an optional object may all stay empty.
    const isNeeded = required.includes(name) && isRequired !== false;
    return { name, ...schemaField(each, name, isNeeded, depth + 1) };
  });
  const read = () => {
    const entries = fields.map(({ name, read }) => [name, read()]).filter(([, value]) => value !== undefined);
    return entries.length > 0 || isRequired !== false ? Object.fromEntries(entries) : undefined;
  };
  return { element: el("fieldset", {}, el("legend", {}, label), ...fields.map(({ element }) => element)), read };
}

/** The field for a schema. `name` labels it, unless the schema has a title. */
export function schemaField(given: unknown, name: string, isRequired?: boolean, depth = 0): Field {
  const schema = isSchema(given) ? given : {};
  const { type } = schema;
  const label = textIn(schema.title) ?? name;
  const description = textIn(schema.description);
  if (type === "object" && isSchema(schema.properties) && depth < MAX_DEPTH) {
    return objectField(schema, label, isRequired, depth);
  }
  const fallback = "default" in schema ? `default: ${JSON.stringify(schema.default)}` : undefined;
  const placeholder = fallback ?? (isRequired === false ? "optional" : undefined);
  const required = isRequired && fallback === undefined;
  const choices = "const" in schema ? [schema.const] : type === "boolean" ? [true, false] : schema.enum;
  if (Array.isArray(choices)) {
    const options = choices.map((choice, value) => el("option", { value }, textIn(choice) ?? JSON.stringify(choice)));
    const select = el("select", { required }, el("option", { value: "" }, placeholder), ...options);
    const read = () => (select.value ? choices[Number(select.value)] : undefined);
    return { element: labelled(label, select, description), read };
  }
  if (type === "number" || type === "integer") {
    const input = el("input", { type: "number", step: type === "integer" ? 1 : "any", placeholder, required });
    return {
      element: labelled(label, input, description),
      read: () => (input.value ? input.valueAsNumber : undefined),
    };
  }
  if (type === "string") {
    const input = el("input", { placeholder, spellcheck: "false" });
    return { element: labelled(label, input, description), read: () => input.value || (required ? "" : undefined) };
  }
  return jsonField(
    label,
    { placeholder: placeholder ?? (type === "array" ? "A JSON list" : "JSON"), required },
    description,
  );
}
