// What the subject sees. The operator's page shows the same in small.

import { drawCursorScene } from "./cursor-scene.js";
import { MUTED, label, onNextFrame, prepare } from "./drawing.js";
import { drawFingerScene } from "./finger-scene.js";
import { history } from "./history.js";
import { isBiofeedback, live, signalProblem } from "./link.js";
import { drawOwnScene } from "./own-scene.js";

const SUCCESS_MS = 500;
const REVIEW_MS = 250;
const RELAXED = [0.2, 0.2];

// The picture in words, for a screen reader.
function describe(position, task, isSuccess) {
  const percent = (values) => values.map((value) => `${Math.round(100 * value)}%`).join(" and ");
  const parts = position.length ? [`${isBiofeedback() || task?.scene ? "Cursor" : "Fingers"} at ${percent(position)}`] : [];
  if (task?.cue) parts.push(task.cue);
  else if (task?.target) parts.push(`target ${percent(task.target)}`);
  if (Number.isInteger(task?.score)) parts.push(`score ${task.score}`);
  if (isSuccess) parts.push("success");
  return parts.join(", ");
}

// `root` holds a canvas and a notice. Returns the function that asks for a redraw.
export function subjectScreen(root) {
  const [canvas, notice] = ["canvas", ".notice"].map((selector) => root.querySelector(selector));

  const redraw = onNextFrame(() => {
    const { task, trial, status } = live;
    const position = live.position?.position ?? (isBiofeedback() ? [] : RELAXED);
    const isSuccess = trial?.outcome === "success" && performance.now() - live.trialAt < SUCCESS_MS;
    const surface = prepare(canvas);
    if (task?.scene) drawOwnScene(surface, position, task, isSuccess);
    else if (isBiofeedback()) drawCursorScene(surface, position, task, history);
    else drawFingerScene(surface, position, task, isSuccess);
    if (task?.assist > 0) {
      const size = Math.max(10, surface.height / 40);
      const text = `Assisted ${Math.round(100 * task.assist)}%`;
      label(surface.pen, text, surface.width - size, size, size, MUTED, "right");
    }
    canvas.ariaLabel = describe(position, task, isSuccess);

    const message = signalProblem() ?? (status.frozen ? ["Paused", "The operator has frozen the output"] : null);
    notice.hidden = !message;
    message?.forEach((text, at) => {
      if (notice.children[at].textContent !== text) notice.children[at].textContent = text;
    });
  });

  // Silence brings no update to draw on, and must be shown all the same.
  setInterval(redraw, REVIEW_MS);
  return redraw;
}
