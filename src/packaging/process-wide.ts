// Shares a value between the copies of Lyceum in one thread. There are two when a service loads it both by `import`
// and by `require`, or has it in two bundles.

/**
 * The one value with this name, made at the first request. The copies may be of different releases, so a change to the
 * value's shape needs a new name.
 */
export function processWide<T>(name: string, make: () => T): T {
  const key = Symbol.for(`lyceum.${name}`);
  const holder = globalThis as Record<symbol, T | undefined>;
  holder[key] ??= make();
  return holder[key];
}
