export { connectA2A } from "./client.js";
export { fullMessage } from "./full-message.js";
export { startGateway } from "./gateway.js";
export type {
  Answer,
  Artifact,
  Exposure,
  Gateway,
  GatewayOptions,
  Message,
  Part,
  RemoteAgent,
  SendOptions,
} from "./types.js";
