// Lends the simulated subject a person's intention. Down flexes the first group, and right the second.

import { tellFailure } from "./activity.js";
import { INK, LINE, box, circle, clamp, faded, groupColour, line, prepare } from "./drawing.js";
import { byId, isTyping } from "./elements.js";
import { control, isBiofeedback, live } from "./link.js";

const REPEAT_MS = 100; // the subject takes its own intention back after half a second
const FULL_PUSH_DISTANCE = 0.3;
const KEY_PUSH = 0.6;
const KEYS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const [pad, checkbox] = [byId("pad"), byId("steer")];
const held = new Set();
let goal = null;
let isSending = false;

// Between a position and the pad's (down, right). A cursor's 1 is at the top, so its axis is turned over.
const onPad = ([first = 0.5, second = 0.5]) => [isBiofeedback() ? 1 - first : first, second];

function push() {
  const at = onPad(live.position?.position ?? []);
  const keyed = (axis) => [...held].reduce((sum, key) => sum + KEY_PUSH * KEYS[key][axis], 0);
  const pointed = (axis) => (goal[axis] - at[axis]) / FULL_PUSH_DISTANCE;
  const [down, right] = [0, 1].map((axis) => clamp(goal ? pointed(axis) : keyed(axis), -1));
  return [isBiofeedback() ? -down : down, right];
}

function setSteering(isOn) {
  checkbox.checked = isOn;
  byId("steering").hidden = !isOn;
  held.clear();
  if (isOn) pad.focus();
}

async function send() {
  if (!checkbox.checked || isSending || document.hidden) return;
  isSending = true;
  try {
    await control("intend", { push: push() });
  } catch (error) {
    setSteering(false);
    tellFailure("Steering", error);
  }
  isSending = false;
}

export function drawPad() {
  if (!checkbox.checked || !live.position) return;
  const { pen, width, height } = prepare(pad);
  const [down, right] = onPad(live.position.position);
  const [x, y] = [right * width, down * height];
  if (live.task?.target) {
    const [[top, left], { radius }] = [onPad(live.task.target), live.task];
    const style = { fill: faded(INK, 0.15), stroke: INK };
    box(pen, (left - radius) * width, (top - radius) * height, 2 * radius * width, 2 * radius * height, 2, style);
  }
  line(pen, [[0, y], [width, y]], { stroke: faded(groupColour(0), 0.7) });
  line(pen, [[x, 0], [x, height]], { stroke: faded(groupColour(1), 0.7) });
  circle(pen, x, y, width / 30, { fill: INK, stroke: LINE });
}

export function connectSteering() {
  setSteering(false);
  checkbox.onchange = () => setSteering(checkbox.checked);
  pad.onpointerdown = pad.onpointermove = (event) => {
    if (!event.buttons) return;
    pad.setPointerCapture(event.pointerId);
    goal = [event.offsetY / pad.clientHeight, event.offsetX / pad.clientWidth];
  };
  pad.onlostpointercapture = () => (goal = null);
  addEventListener("keydown", (event) => {
    if (!checkbox.checked || !(event.key in KEYS) || event.defaultPrevented || isTyping(event)) return;
    event.preventDefault();
    held.add(event.key);
    if (!event.repeat) send();
  });
  addEventListener("keyup", ({ key }) => held.delete(key) && send());
  addEventListener("blur", () => held.clear());
  setInterval(send, REPEAT_MS);
}
