// The finger task: the hand, a ring for each fingertip to reach, and a gauge a group that shows the same exactly.

import { BACKGROUND, INK, LINE, MUTED, SUCCESS } from "./drawing.js";
import { box, circle, clamp, faded, groupColour, groupName, label, line } from "./drawing.js";
import { drawHand, partsOf } from "./hand.js";

// The scene's own units are the hand's millimetres.
const SCENE = { width: 350, height: 250, wristX: 108, wristY: 205 };
const GAUGES = { left: 232, right: 338, top: 40, height: 160 };
const PATH_STEPS = 24;

// A part with two values moves over an area, whose outline stands for its path.
function drawPath(pen, { values, tip }) {
  const steps = Array.from({ length: PATH_STEPS + 1 }, (_, step) => [step / PATH_STEPS]);
  const path = values.length === 1 ? steps : [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]];
  pen.setLineDash([0.1, 3.5]);
  line(pen, path.map((at) => tip(...at)), { stroke: faded(groupColour(values[0]), 0.55), width: 1 });
  pen.setLineDash([]);
}

function drawTarget(pen, { values, tip }, { target, radius, hold }, inside) {
  const [colour, isInside] = [groupColour(values[0]), values.every((value) => inside[value])];
  const tipAt = (offset) => tip(...values.map((value) => target[value] + offset));
  const [[x, y], from, to] = [0, -radius, radius].map(tipAt);
  const size = Math.max(11, Math.hypot(to[0] - from[0], to[1] - from[1]) / 2);
  circle(pen, x, y, size, { fill: faded(colour, isInside ? 0.4 : 0.18), stroke: faded(BACKGROUND, 0.7), width: 3.4 });
  circle(pen, x, y, size, { stroke: colour, width: 1.8 });
  if (hold > 0) circle(pen, x, y, size, { stroke: INK, width: 2.4 }, hold);
}

function drawGauge(pen, group, position, task, isInside, name) {
  const pitch = (GAUGES.right - GAUGES.left) / position.length;
  const x = GAUGES.left + pitch * (group + 0.5);
  const half = Math.min(13, pitch * 0.36);
  const colour = groupColour(group);
  const yOf = (flexion) => GAUGES.top + GAUGES.height * clamp(flexion);
  line(pen, [[x, yOf(0)], [x, yOf(1)]], { stroke: LINE, width: half * 0.4 });
  if (task) {
    const [top, bottom] = [-task.radius, task.radius].map((offset) => yOf(task.target[group] + offset));
    const style = { fill: faded(colour, isInside ? 0.45 : 0.16), stroke: colour, width: 1.4 };
    box(pen, x - half, top, 2 * half, bottom - top, 3, style);
  }
  circle(pen, x, yOf(position[group] ?? 0), half * 0.48, { fill: colour, stroke: BACKGROUND, width: 1.2 });
  const lines = position.length > 3 ? name.split(/ |(?<=-)/) : [name];
  lines.forEach((text, at) => label(pen, text, x, GAUGES.top - 15 - 7 * (lines.length - 1 - at), 6, colour));
}

function drawProgress(pen, hold, isSuccess, hasLabels) {
  const [left, right, y] = [GAUGES.left + 13, GAUGES.right - 13, GAUGES.top + GAUGES.height + 17];
  const share = isSuccess ? 1 : hold;
  line(pen, [[left, y], [right, y]], { stroke: LINE, width: 4 });
  if (share > 0) {
    line(pen, [[left, y], [left + (right - left) * share, y]], { stroke: isSuccess ? SUCCESS : INK, width: 4 });
  }
  if (hasLabels) label(pen, isSuccess ? "Success" : "Hold", (left + right) / 2, y + 11, 6, isSuccess ? SUCCESS : MUTED);
}

function drawTick(pen, x, y) {
  circle(pen, x, y, 14, { fill: SUCCESS });
  line(pen, [[x - 6.5, y + 0.5], [x - 2, y + 5], [x + 6.5, y - 5]], { stroke: BACKGROUND, width: 3 });
}

export function drawFingerScene({ pen, width, height }, position, report, isSuccess, hasThumb) {
  const task = report?.target?.length === position.length ? report : null;
  const inside = position.map((at, group) => task && Math.abs(at - task.target[group]) <= task.radius);
  const scale = Math.min(width / SCENE.width, height / SCENE.height);
  const hasLabels = scale > 1.8;
  pen.save();
  pen.translate((width - SCENE.width * scale) / 2, (height - SCENE.height * scale) / 2);
  pen.scale(scale, scale);
  pen.save();
  pen.translate(SCENE.wristX, SCENE.wristY);
  const aimed = task ? partsOf(position.length, hasThumb) : [];
  for (const part of aimed) drawPath(pen, part);
  drawHand(pen, position, hasThumb);
  for (const part of aimed) drawTarget(pen, part, task, inside);
  pen.restore();
  const nameOf = (group) => (hasLabels ? groupName(group, position.length, hasThumb) : "");
  inside.forEach((isInside, group) => drawGauge(pen, group, position, task, isInside, nameOf(group)));
  drawProgress(pen, task?.hold ?? 0, isSuccess && !task?.hold, hasLabels);
  if (isSuccess) drawTick(pen, 36, 42);
  pen.restore();
}
