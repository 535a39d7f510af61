// The doctor's findings as lines for a terminal.
import { harmless, screenOf } from "../../collector/report/text.js";
import type { Diagnosis } from "../../src/wire/health/diagnosis.js";

/** Each finding with its advice below it, and then what the doctor could not see. */
export function diagnosisLines({ findings, partial = [] }: Diagnosis, { paint } = screenOf()): string[] {
  return [
    ...findings.flatMap(({ severity, message, advice, traceId }) => [
      `${severity === "error" ? paint("red", "✗") : paint("yellow", "!")} ${harmless(message)}`,
      `  ${harmless(advice)}`,
      ...(traceId === undefined ? [] : [paint("dim", `  Example trace: ${harmless(traceId)}`)]),
    ]),
    ...partial.map((note) => paint("dim", `Partial: ${harmless(note)}`)),
  ];
}
