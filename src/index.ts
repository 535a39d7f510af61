// The entry point `lyceum`. Everything exported here is public API.
export { Agent, type AgentClass, type AgentTraits, type ShutdownOptions } from "./agent/agent.js";
export type { ActionDescription, Description } from "./agent/description.js";
export type { AgentOf, AgentStatus, CallOptions, Handle, HandleControls, Schedule, Stream } from "./agent/handle.js";
export type {
  AgentStats,
  ConnectOptions,
  DiscoverQuery,
  Executor,
  LaunchOptions,
  Manager,
  RestartOptions,
  ServedType,
  ServeOptions,
  WaitOptions,
} from "./agent/manager.js";
export {
  type Action,
  type ActionOptions,
  type AgentEvent,
  action,
  event,
  type Loop,
  loop,
  task,
  timer,
} from "./agent/members.js";
export type { Ending } from "./agent/run-options.js";
export { type Call, currentCall } from "./agent/scope.js";
export { type State, type StateOptions, state } from "./agent/state.js";
export type {
  DurableTaskContext,
  NotifyOptions,
  StepOptions,
  Task,
  TaskContext,
  TaskState,
  TaskStatus,
  TaskUpdate,
  WebhookOptions,
} from "./agent/task.js";
export { diagnose } from "./doctor/diagnose.js";
export type { StopReason } from "./exchange/registry/agent-record.js";
export type { ScheduleOptions } from "./exchange/schedules/timing.js";
export { type BroadcastResult, broadcast } from "./handle/broadcast.js";
export { connect } from "./manager/connect.js";
export { offload } from "./offload/offload.js";
export { createLogger, type Log, type LogFields, type LogLevel } from "./telemetry/logs/log.js";
export { type ErrorCode, LyceumError, RemoteError } from "./wire/errors.js";
export type { Diagnosis, Finding, FindingKind } from "./wire/health/diagnosis.js";
export type { Limits } from "./wire/limits.js";
