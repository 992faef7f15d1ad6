// Positions and targets against the sample clock, one lane a finger group.

import { BACKGROUND, LINE, MUTED, box, clamp, faded, groupColour, groupName, label, line, prepare } from "./drawing.js";
import { HISTORY_S, history } from "./trail.js";
import { isBiofeedback, isCursor, live } from "./link.js";

const AXES = ["Left to right", "Down to up"];
const TICK_S = 5;
const OVERSHOOT = 0.25; // a flex sensor may read this far beyond its calibration

// Splits the history wherever `isBreak` holds between two neighbours.
function runs(isBreak) {
  const found = [];
  history.forEach((shown, at) => {
    if (at === 0 || isBreak(history[at - 1], shown)) found.push([]);
    found.at(-1).push(shown);
  });
  return found;
}

// 0 to 1, unless the positions are in units of their own, as reaches are.
function rangeOf(group) {
  const values = history.map(({ position }) => position[group]).filter(Number.isFinite);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return low < -OVERSHOOT || high > 1 + OVERSHOOT ? [Math.floor(low), Math.floor(high) + 1] : [0, 1];
}

export function drawTraces(canvas) {
  const { pen, width, height, rem } = prepare(canvas);
  const [now, groups] = [history.at(-1)?.t ?? 0, history.at(-1)?.position.length ?? 1];
  const [left, right, bottom] = [2.4 * rem, width, height - 1.2 * rem];
  const [pitch, small] = [bottom / groups, 0.78 * rem];
  const xOf = (t) => right - ((now - t) / HISTORY_S) * (right - left);
  const unbroken = runs((_, shown) => shown.followsGap);

  for (let group = 0; group < groups; group += 1) {
    const [top, tall, colour] = [group * pitch, pitch - Math.min(0.4 * rem, pitch / 10), groupColour(group)];
    const heading = Math.min(1.4 * rem, tall / 4);
    const [low, high] = rangeOf(group);
    const yOf = (value) => top + heading + (tall - 1.4 * heading) * (1 - clamp((value - low) / (high - low)));
    box(pen, left, top, right - left, tall, 0.4 * rem, { fill: BACKGROUND });
    for (const value of [low, high - low > 4 ? Math.round((low + high) / 2) : (low + high) / 2, high]) {
      line(pen, [[left, yOf(value)], [right, yOf(value)]], { stroke: faded(LINE, 0.7) });
      if (tall > 3 * rem) label(pen, `${value}`, left - 0.4 * rem, yOf(value), small, MUTED, "right");
    }
    let from = left;
    for (const run of runs((before, shown) => before.target?.[group] !== shown.target?.[group])) {
      const [{ t, target, radius }, to] = [run[0], xOf(run.at(-1).t)];
      if (run[0] === history[0] || run[0].followsGap) from = xOf(t);
      if (target) {
        const [upper, lower] = [yOf(target[group] + radius), yOf(target[group] - radius)];
        box(pen, from, upper, to - from, lower - upper, 2, { fill: faded(colour, 0.26) });
      }
      from = to;
    }
    for (const run of unbroken) {
      line(pen, run.map(({ t, position }) => [xOf(t), yOf(position[group])]), { stroke: colour, width: 0.13 * rem });
    }
    const axis = isBiofeedback() ? "Cursor" : (AXES[group] ?? `Dimension ${group + 1}`);
    const name = isCursor() ? axis : groupName(group, groups, live.hasThumb);
    label(pen, name, left + 0.5 * rem, top + 0.75 * rem, small, colour, "left");
  }
  for (let ago = 0; ago <= HISTORY_S; ago += TICK_S) {
    const align = ago === 0 ? "right" : ago === HISTORY_S ? "left" : "center";
    label(pen, ago ? `−${ago} s` : "now", xOf(now - ago), height - 0.55 * rem, small, MUTED, align);
  }
}
