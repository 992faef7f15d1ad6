// A task's own scene: its shapes, and a cursor at the first two values of the position. docs/plugins.md lists them.

import { BACKGROUND, INK, LINE, MUTED, SUCCESS, box, circle, clamp, faded, groupColour, label, line } from "./drawing.js";

const CURSOR_RADIUS = 0.015;

export function drawOwnScene({ pen, width, height }, position, task, isSuccess, isPressed) {
  const side = 0.92 * Math.min(width, height);
  const thickness = Math.max(1.5, side / 250);
  const place = ([x = 0.5, y = 0.5]) => [width / 2 + side * (x - 0.5), height / 2 - side * (y - 0.5)];
  for (const { shape, at, radius = 0.05, cells, text, colour, is_target: isTarget } of task.scene) {
    const [x, y] = place([at].flat());
    const tint = /^#[0-9a-f]{6}$/i.test(colour) ? colour : isTarget ? groupColour(1) : MUTED;
    const [size, style] = [Math.abs(side * radius), { fill: faded(tint, 0.3), stroke: tint, width: thickness }];
    if (shape === "circle") circle(pen, x, y, size, style);
    if (shape === "square") box(pen, x - size, y - size, 2 * size, 2 * size, 0, style);
    if (shape === "text") label(pen, String(text), x, y, size, tint === MUTED ? INK : tint);
    for (let edge = 0; shape === "grid" && edge <= Math.min(cells, 100); edge++) {
      line(pen, [place([edge / cells, 0]), place([edge / cells, 1])], { stroke: LINE, width: thickness });
      line(pen, [place([0, edge / cells]), place([1, edge / cells])], { stroke: LINE, width: thickness });
    }
  }
  const [x, y] = place(position.map((value) => clamp(value)));
  const size = Math.max(3, side * CURSOR_RADIUS);
  circle(pen, x, y, size, { fill: isSuccess ? SUCCESS : INK, stroke: BACKGROUND, width: thickness });
  if (isPressed) circle(pen, x, y, 1.8 * size, { fill: faded(groupColour(0), 0.6), stroke: INK, width: thickness });
  if (task.hold > 0) circle(pen, x, y, 2 * size, { stroke: INK, width: thickness }, task.hold);
}
