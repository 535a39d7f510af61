// Computes where the map's nodes and labels go.
import type { AgentMap } from "../model.js";

/** The size of a node, and the room between columns and between rows. */
export const BOX = { width: 176, height: 52, across: 260, down: 44 };

/** The top left corner of a node. */
export interface Point {
  x: number;
  y: number;
}

/** The size of an edge's label. One that tells of failures is `tall`. */
export const LABEL = { width: 120, height: 22, tall: 36 };

/** Gives each label the first of its spots where it hides nothing, or else none. A spot is the middle of a first line. */
export function placeLabels(labels: { spots: Point[]; height: number }[], nodes: Point[]): (Point | undefined)[] {
  const taken = nodes.map(({ x, y }) => ({ x, y, width: BOX.width, height: BOX.height }));
  return labels.map(({ spots, height }) =>
    spots.find((spot) => {
      const box = { x: spot.x - LABEL.width / 2, y: spot.y - LABEL.height / 2, width: LABEL.width, height };
      const hides = ({ x, y, width, height }: typeof box) =>
        box.x < x + width + 2 && x < box.x + box.width + 2 && box.y < y + height + 2 && y < box.y + box.height + 2;
      return !taken.some(hides) && taken.push(box) > 0;
    }),
  );
}

/** Places callers to the left of what they call, in columns. A call that would close a cycle points backwards. */
export function layOut(ids: string[], edges: AgentMap["edges"]): Map<string, Point> {
  const callersOf = (id: string) => edges.filter(({ from, to }) => to === id && from !== id).map(({ from }) => from);
  const order: string[] = [];
  const seen = new Set<string>();
  const visit = (id: string) => {
    if (seen.has(id)) return;
    seen.add(id);
    for (const { from, to } of edges.toReversed()) if (from === id) visit(to);
    order.unshift(id);
  };
  for (const id of [...ids.filter((id) => callersOf(id).length === 0).reverse(), ...ids]) visit(id);

  const depths = new Map<string, number>();
  const columns: string[][] = [];
  for (const id of order) {
    const depth = Math.max(-1, ...callersOf(id).map((caller) => depths.get(caller) ?? -1)) + 1;
    depths.set(id, depth);
    columns[depth] = [...(columns[depth] ?? []), id];
  }

  // An edge that skips columns would pass behind their nodes, so those are moved off the line.
  const crossed = (depth: number) =>
    edges.some(({ from, to }) => (depths.get(from) as number) < depth && depth < (depths.get(to) as number));
  const tallest = Math.max(...columns.map((column) => column.length));
  const points = new Map<string, Point>();
  columns.forEach((column, depth) => {
    const level = (id: string) => {
      const placed = callersOf(id).flatMap((caller) => points.get(caller)?.y ?? []);
      return placed.reduce((sum, y) => sum + y, 0) / (placed.length || 1);
    };
    const offset = (tallest - column.length) / 2 + (crossed(depth) ? (column.length + tallest) / 2 - 0.25 : 0);
    for (const [row, id] of column.toSorted((a, b) => level(a) - level(b) || (a < b ? -1 : 1)).entries()) {
      points.set(id, { x: depth * (BOX.width + BOX.across), y: (row + offset) * (BOX.height + BOX.down) });
    }
  });
  return points;
}
