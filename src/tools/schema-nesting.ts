// Puts JSON Schemas inside another one. Each was written as a document of its own, so its references must be moved:
// a `$ref` is read from the root, and providers follow only those that lead to the root's `$defs`.

export type JsonSchema = Record<string, unknown>;

const DEFINITION = /^#\/\$defs\/([^/]+)(.*)$/s;

/** A schema without the keywords of a document. If it only refers to one of its definitions, it is that definition. */
export function ownKeywords({ $schema: _dialect, $id: _id, ...schema }: JsonSchema): JsonSchema {
  const { $ref, ...rest } = schema;
  const name = DEFINITION.exec(String($ref))?.[1];
  const definition = name && (schema.$defs as Record<string, JsonSchema> | undefined)?.[name];
  return definition ? { ...definition, ...rest } : schema;
}

/** The schema as a part of another, and what that one's `$defs` must hold. `name` keeps its definitions apart. */
export function nested(document: JsonSchema, name: string): { schema: JsonSchema; definitions: JsonSchema } {
  let refersToItself = false;
  const move = (key: string, value: unknown) => {
    if (key !== "$ref" || typeof value !== "string" || !/^#(\/|$)/.test(value)) return value;
    if (DEFINITION.test(value)) return value.replace(DEFINITION, `#/$defs/${name}.$1$2`);
    refersToItself = true;
    return `#/$defs/${name}${value.slice(1)}`;
  };
  const { $defs = {}, ...schema }: JsonSchema = JSON.parse(JSON.stringify(ownKeywords(document), move));
  const own = Object.entries($defs as JsonSchema).map(([key, definition]) => [`${name}.${key}`, definition]);
  return { schema, definitions: Object.fromEntries(refersToItself ? [[name, schema], ...own] : own) };
}
