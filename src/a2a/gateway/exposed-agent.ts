// Describes one agent to A2A callers, and checks their messages against what it offers. A2A calls an action a "skill".
import * as a2a from "@a2a-js/sdk";
import { ContentTypeNotSupportedError, RequestMalformedError } from "@a2a-js/sdk/errors";
import type { ActionDescription, Description } from "../../agent/description.js";
import type { HandleControls } from "../../agent/handle.js";
import type { Manager } from "../../agent/manager.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { checkKeys } from "../../wire/option-checks.js";
import { wantsMessage } from "../protocol/full-message.js";
import { withNullData } from "../protocol/parts.js";
import type { ProtocolVersion } from "../protocol/push-formats.js";
import type { Exposure, KeyedExposure } from "../types.js";
import { type AgentSource, type Conversation, handleSource, keyedSource } from "./agent-source.js";

/** How many milliseconds an agent's description is reused before the agent is asked again. */
const DESCRIPTION_MAX_AGE = 2000;
const DESCRIBE_TIMEOUT = 10_000;
const ANY_MODE = ["text/plain", "application/json", "application/octet-stream"];
const USUAL_TYPE = {
  text: "text/plain",
  data: "application/json",
  raw: "application/octet-stream",
  url: "application/octet-stream",
};
const CARD_FIELDS = [
  ...["name", "description", "version", "documentationUrl", "iconUrl", "provider"],
  ...["defaultInputModes", "defaultOutputModes", "securitySchemes"],
];
const BEARER = { bearer: { httpAuthSecurityScheme: { scheme: "Bearer" } } };

/** An agent as a gateway shows it: its card, and which action a message goes to. */
export class ExposedAgent {
  readonly #source: AgentSource;
  readonly #exposure: Omit<Exposure, "agent">;
  /** The latest description, with the `performance.now()` at which the agent was last asked. */
  #known: { description: Description; at: number } | undefined;

  constructor(
    readonly name: string,
    given: HandleControls | Exposure | KeyedExposure,
    manager: Manager,
  ) {
    if (name === "" || name.startsWith(".") || !name.isWellFormed()) {
      throw new LyceumError("INVALID_ARGUMENT", `${quote(name)} can't be part of a URL. Give the agent another name.`);
    }
    const isKeyed = Object.hasOwn(given ?? {}, "keyed");
    const isHandle = !isKeyed && typeof (given as Exposure)?.agent !== "object";
    const exposure = isHandle ? { agent: given as HandleControls } : (given as Exposure | KeyedExposure);
    this.#exposure = exposure;
    this.#source = "keyed" in exposure ? keyedSource(manager, exposure) : handleSource(exposure.agent);
    const own = isKeyed ? ["keyed", "key"] : ["agent"];
    checkKeys(`agents[${quote(name)}]`, exposure, [...own, "skills", "defaultSkill", "card"]);
    checkKeys(`agents[${quote(name)}].card`, this.#exposure.card ?? {}, CARD_FIELDS);
    if (!Array.isArray(this.#exposure.skills ?? [])) {
      throw new LyceumError("INVALID_ARGUMENT", "skills must be an array with the names of actions.");
    }
  }

  /**
   * Refuses a configured skill that the agent does not have. An agent that is offline now can't be checked, and passes.
   */
  async check(): Promise<void> {
    const description = await this.#describe().catch(() => {});
    if (!description) return;
    const { skills, defaultSkill } = this.#exposure;
    const names = this.#skills(description).map(({ name }) => name);
    const wrong = [...(skills ?? []), defaultSkill].find((name) => name !== undefined && !names.includes(name));
    if (wrong === undefined) return;
    const message = `Agent ${quote(this.name)} exposes no action ${quote(wrong)}. It has: ${description.actions.map(({ name }) => name).join(", ")}.`;
    throw new LyceumError("INVALID_ARGUMENT", message);
  }

  /** The agent that serves a conversation. */
  handleFor(conversation: Conversation): HandleControls {
    return this.#source.handleFor(conversation);
  }

  async card(url: string, versions: ProtocolVersion[], secured: boolean): Promise<a2a.AgentCard> {
    const description = await this.#describe();
    const { securitySchemes = BEARER, ...chosen } = this.#exposure.card ?? {};
    return a2a.AgentCard.fromJSON({
      name: description.type,
      description: description.description ?? `The agent ${this.name}.`,
      version: "1.0.0",
      defaultInputModes: ANY_MODE,
      defaultOutputModes: ANY_MODE,
      ...chosen,
      supportedInterfaces: versions.map((protocolVersion) => ({ url, protocolBinding: "JSONRPC", protocolVersion })),
      capabilities: { streaming: true, pushNotifications: true },
      ...(secured && {
        securitySchemes,
        securityRequirements: Object.keys(securitySchemes).map((scheme) => ({ schemes: { [scheme]: { list: [] } } })),
      }),
      skills: this.#skills(description).map((action) => ({
        id: action.name,
        name: action.name,
        description: skillText(action),
        tags: [action.kind, ...description.capabilities],
      })),
    });
  }

  async skill(asked: unknown): Promise<ActionDescription> {
    const skills = this.#skills(await this.#describe());
    const name = asked ?? this.#exposure.defaultSkill ?? (skills.length === 1 ? skills[0]?.name : "run");
    const skill = skills.find((each) => each.name === name);
    if (skill) return skill;
    const fault =
      asked === undefined
        ? "The message names no skill"
        : `There is no skill ${quote(JSON.stringify(asked).replace(/^"|"$/g, ""))}`;
    throw new RequestMalformedError(
      `${fault}. Set metadata.skill to one of: ${skills.map((each) => each.name).join(", ")}.`,
    );
  }

  checkParts(parts: a2a.Part[]): void {
    const modes = this.#exposure.card?.defaultInputModes;
    for (const { content, mediaType } of parts.map(withNullData)) {
      const type = (mediaType || USUAL_TYPE[content.$case]).replace(/\s*;.*/s, "").toLowerCase();
      if (!modes || [type, type.replace(/\/.*/, "/*"), "*/*"].some((mode) => modes.includes(mode))) continue;
      throw new ContentTypeNotSupportedError(`This agent takes ${modes.join(", ")}, and not ${quote(type)}.`);
    }
  }

  #skills({ actions }: Description): ActionDescription[] {
    return actions.filter(({ name }) => this.#exposure.skills?.includes(name) ?? true);
  }

  /** While the agent is offline its last description is used, since a client needs the card to read its tasks. */
  async #describe(): Promise<Description> {
    if (this.#known && performance.now() - this.#known.at < DESCRIPTION_MAX_AGE) return this.#known.description;
    const description = await this.#source
      .describe(DESCRIBE_TIMEOUT)
      .catch((error) => this.#known?.description ?? Promise.reject(error));
    this.#known = { description, at: performance.now() };
    return description;
  }
}

/**
 * The description of a skill. A2A has no field for input schemas, so they are added here, where a model that reads the
 * card will see them.
 */
function skillText(action: ActionDescription): string {
  const text = action.description ?? `The ${action.kind} ${action.name}.`;
  if (!action.input?.length || wantsMessage(action)) return text;
  const schemas = action.input.map(({ $schema: _dialect, ...schema }) => schema);
  return `${text}\nIt takes one part for each of these JSON Schemas: ${JSON.stringify(schemas)}`;
}
