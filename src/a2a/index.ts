// The entry point `lyceum/a2a`: a gateway that serves Lyceum agents over the A2A protocol, and a client for outside
// agents.

export { connectA2A } from "./client/remote-agent.js";
export { startGateway } from "./gateway/gateway.js";
export { fullMessage } from "./protocol/full-message.js";
export type {
  Answer,
  Artifact,
  Exposure,
  Gateway,
  GatewayOptions,
  KeyedExposure,
  Message,
  Part,
  RemoteAgent,
  SendOptions,
} from "./types.js";
