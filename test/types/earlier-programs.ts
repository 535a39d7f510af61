// Code that compiled and worked with release 0.1, and must still compile. Checked by the compiler, and never run.
import { Agent, action, type Handle, type Limits } from "lyceum";

class Point {
  x = 0;
  scaled(by: number): number {
    return this.x * by;
  }
}

class Source extends Agent {
  point = action(() => new Point());
  bytes = action(() => Buffer.from("hi"));
}

export async function realValuesBesideResults(source: Handle<Source>) {
  let bytes = await source.bytes();
  bytes = Buffer.from(bytes);
  const points = [await source.point()];
  points.push(new Point());
  return [bytes, points];
}

export const everyLimit: Limits = {
  maxValueBytes: 1,
  maxPending: 1,
  maxMailbox: 1,
  reconnectGrace: 1,
  outageGrace: 1,
  durableTries: 1,
  receiptRetention: 1,
  taskRetention: 1,
  terminatedRetention: 1,
  offlineRetention: 1,
};
