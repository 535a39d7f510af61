// The signals that ask a command to stop.
//
// One Ctrl-C can arrive twice: the terminal sends it to `npx` and to the command, and `npx` passes its own copy on.
// A second signal ends a command at once, so a repeat that comes this soon must not count as one.

const REPEAT_WITHIN_MS = 500;

export const STOP_SIGNALS: NodeJS.Signals[] =
  process.platform === "win32" ? ["SIGINT"] : ["SIGINT", "SIGTERM", "SIGHUP"];

/** Tells `listener` of each of these signals, but not of its quick repeat. Gives a function that stops listening. */
export function onSignals(signals: NodeJS.Signals[], listener: (signal: NodeJS.Signals) => void): () => void {
  const recent = new Set<NodeJS.Signals>();
  const heard = (signal: NodeJS.Signals) => {
    if (recent.has(signal)) return;
    // A listener of its own keeps the repeat from ending the process, even if the caller stops listening meanwhile.
    const ignore = () => {};
    recent.add(signal);
    process.on(signal, ignore);
    setTimeout(() => recent.delete(signal) && process.off(signal, ignore), REPEAT_WITHIN_MS).unref();
    listener(signal);
  };
  for (const signal of signals) process.on(signal, heard);
  return () => {
    for (const signal of signals) process.off(signal, heard);
  };
}

/** Resolves at the first signal that asks this process to stop. A second one has its usual effect. */
export function stopRequested(signals = STOP_SIGNALS): Promise<void> {
  return new Promise((resolve) => {
    const stopListening = onSignals(signals, () => {
      stopListening();
      resolve();
    });
  });
}
