// What the subject sees. The operator's page shows the same in small.

import { drawCursorScene } from "./cursor-scene.js";
import { INK, MUTED, label, line, onNextFrame, prepare } from "./drawing.js";
import { setText } from "./elements.js";
import { drawFingerScene } from "./finger-scene.js";
import { waitingSince } from "./freeze.js";
import { hasAlert, isBiofeedback, isCursor, live, signalProblem } from "./link.js";
import { drawOwnScene } from "./own-scene.js";
import { history } from "./trail.js";

const OUTCOME_MS = 500;
const REVIEW_MS = 250;
const RELAXED = [0.2, 0.2];
const WRONG = "#ff7a45";
// Why the server holds the output, by the key of its alert.
const HOLDS = {
  array: "The signals are not sound, and are being checked",
  stale: "The signals arrive too late",
  plugin: "The decoder has failed",
  external: "The decoder is not answering",
};

// The picture in words, for a screen reader.
function describe(position, task, outcome) {
  const percent = (values) => values.map((value) => `${Math.round(100 * value)}%`).join(" and ");
  const parts = position.length ? [`${isCursor() ? "Cursor" : "Fingers"} at ${percent(position)}`] : [];
  if (task?.cue) parts.push(task.cue);
  else if (task?.target) parts.push(`target ${percent(task.target)}`);
  if (task?.press && !task.selects) parts.push("press");
  if (live.position?.pressed) parts.push("button down");
  if (Number.isInteger(task?.score)) parts.push(`score ${task.score}`);
  if (outcome === "success" || outcome === "wrong") parts.push(outcome);
  return parts.join(", ");
}

// Why nothing moves, as a headline and a detail; null if it can.
function pause() {
  const { status, position } = live;
  const problem = signalProblem();
  if (problem) return waitingSince() ? [problem[0], `${problem[1]}. The output will be frozen when it is back`] : problem;
  if (hasAlert("restarted")) return ["Paused", "The server restarted: check, and resume"];
  if (status.frozen) return ["Paused", "The operator has frozen the output"];
  const flags = position?.quality.split(",") ?? [];
  const hold = Object.keys(HOLDS).find(hasAlert);
  if (hold && (flags.includes("held") || flags.includes("stale"))) return ["Paused", HOLDS[hold]];
  if (flags.includes("no_hand")) return ["Paused", "The hand's position is not arriving"];
  return status.lost_task ? ["Paused", "The task program has stopped"] : null;
}

function caption() {
  const { status, task } = live;
  if (!status || !task || task.state === "idle") return "";
  if (status.progress?.block || status.progress?.instruction) return status.progress.instruction;
  return task.block ? "" : status.training ? "Rest. The decoder is being trained" : "Rest";
}

function drawLabels({ pen, width, height }, task, outcome) {
  const size = Math.max(10, height / 30);
  if (task?.assist > 0) label(pen, `Assisted ${Math.round(100 * task.assist)}%`, width - size, height - size, size, MUTED, "right");
  if (Number.isInteger(task?.score) && !isBiofeedback()) label(pen, `Score ${task.score}`, size, height - size, size, INK, "left");
  if (outcome !== "wrong") return;
  const [x, y, style] = [3 * size, height / 2, { stroke: WRONG, width: size / 2 }];
  line(pen, [[x - size, y - size], [x + size, y + size]], style);
  line(pen, [[x - size, y + size], [x + size, y - size]], style);
  label(pen, "Wrong", x, y + 2.2 * size, size, WRONG);
}

// `root` holds a canvas, a caption and a notice. Returns the function that asks for a redraw.
export function subjectScreen(root) {
  const [canvas, instruction, notice] = ["canvas", ".caption", ".notice"].map((selector) => root.querySelector(selector));

  const redraw = onNextFrame(() => {
    const { task, trial } = live;
    const position = live.position?.position ?? (isCursor() ? [] : RELAXED);
    const outcome = performance.now() - live.trialAt < OUTCOME_MS ? trial?.outcome : null;
    const isPressed = Boolean(live.position?.pressed) && !pause();
    const surface = prepare(canvas);
    if (isBiofeedback() && !task?.scene) drawCursorScene(surface, position, task, history);
    else if (isCursor()) drawOwnScene(surface, position, { ...task, scene: task?.scene ?? [] }, outcome === "success", isPressed);
    else drawFingerScene(surface, position, task, outcome === "success", live.hasThumb && position.length === 4);
    drawLabels(surface, task, outcome);
    canvas.ariaLabel = describe(position, task, outcome);
    setText(instruction, caption());

    const message = pause();
    notice.hidden = !message;
    message?.forEach((text, at) => setText(notice.children[at], text));
  });

  // Silence brings no update to draw on, and must be shown all the same.
  setInterval(redraw, REVIEW_MS);
  return redraw;
}
