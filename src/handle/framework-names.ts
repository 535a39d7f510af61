// The names that frameworks, matchers and loggers look for on any object. A handle takes every name for an action, so
// without these lists it would seem to be whatever they look for.

/** If one of these is there, the object is taken for a promise, a matcher, a mock or the like. */
const MARKERS = new Set([
  "then",
  "__esModule",
  // Jest, Vitest, Jasmine and Sinon
  ...["asymmetricMatch", "_isMockFunction", "jasmineToString", "isSinonProxy"],
  // Fastify's decorate()
  ...["getter", "setter"],
  // MongoDB
  ...["_bsontype", "toBSON"],
]);

/** Immutable.js and Vue each have a family of markers. */
const MARKER_FAMILIES = /^(@@|__v_)/;

const HOOKS = new Set([
  // Jest and Vitest call this on whatever they print.
  "hasAttribute",
  // NestJS calls these on each provider that has them.
  "onModuleInit",
  "onApplicationBootstrap",
  "onModuleDestroy",
  "beforeApplicationShutdown",
  "onApplicationShutdown",
]);

/** Whether a handle must not have this name. An action that has it is called through `$call`. */
export function isMarker(name: string): boolean {
  return MARKERS.has(name) || MARKER_FAMILIES.test(name);
}

/** Whether a framework calls this name unasked, so that it must do nothing unless the agent has such an action. */
export function isFrameworkHook(name: string): boolean {
  return HOOKS.has(name);
}
