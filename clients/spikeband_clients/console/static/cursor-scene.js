// The biofeedback task (Milekovic et al. 2019): a cursor that moves up and down, its trail, a target and the score.

import { BACKGROUND, INK, MUTED, SUCCESS, box, circle, clamp, faded, groupColour, label, line } from "./drawing.js";

const TRAIL_S = 12;
const CURSOR_RADIUS = 0.05; // of the screen's height
const WAITING = "#f0e442";
const CUES = { rest: "Rest", move: "Move" };

// In a lane from 0 to `width`.
function drawCursor({ pen, width, height }, cursor, level, task, history) {
  const [x, colour, thickness] = [width / 2, groupColour(cursor), Math.max(1.5, height / 200)];
  // The range stops short of the edges, so that the whole cursor stays on the screen.
  const span = height * (1 - 2 * CURSOR_RADIUS);
  const yOf = (value) => CURSOR_RADIUS * height + span * (1 - clamp(value));
  const target = task?.cue ? undefined : task?.target?.[cursor];
  if (target !== undefined) {
    // Touching changes the fill as well as the hue, since yellow and green look alike to some.
    const isTouched = Math.abs(level - target) <= task.radius;
    const tint = isTouched ? SUCCESS : WAITING;
    const style = { fill: faded(tint, isTouched ? 1 : 0.14), stroke: tint, width: thickness };
    const [top, half] = [yOf(target) - task.radius * span, Math.min(0.22 * height, 0.4 * width)];
    box(pen, x - half, top, 2 * half, 2 * task.radius * span, height / 100, style);
  }
  const now = history.at(-1)?.t;
  const trail = history.filter(({ t }) => now - t <= TRAIL_S);
  const fade = pen.createLinearGradient(0, 0, x, 0);
  fade.addColorStop(0, faded(colour, 0.1));
  fade.addColorStop(1, colour);
  const points = trail.map(({ t, position }) => [x * (1 - (now - t) / TRAIL_S), yOf(position[cursor])]);
  line(pen, points, { stroke: fade, width: thickness });
  circle(pen, x, yOf(level), CURSOR_RADIUS * height, { fill: colour, stroke: BACKGROUND, width: thickness });
}

// Several cursors stand side by side. Before the first decoder there is none, and only the cue shows.
export function drawCursorScene({ pen, width, height }, position, task, history) {
  const lane = { pen, width: width / position.length, height };
  position.forEach((level, cursor) => {
    pen.save();
    pen.translate(cursor * lane.width, 0);
    drawCursor(lane, cursor, level, task, history);
    pen.restore();
  });
  if (Number.isInteger(task?.score)) {
    label(pen, "Score", 0.05 * height, 0.06 * height, Math.max(10, 0.03 * height), MUTED, "left");
    label(pen, task.score.toLocaleString("en"), 0.05 * height, 0.135 * height, 0.08 * height, INK, "left");
  }
  if (task?.cue) label(pen, CUES[task.cue], (position.length ? 0.76 : 0.5) * width, height / 2, 0.14 * height, INK);
  else if (!position.length) label(pen, "Please wait", width / 2, height / 2, Math.max(12, 0.05 * height), MUTED);
}
