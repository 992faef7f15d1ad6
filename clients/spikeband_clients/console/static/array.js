// The array as a heat map of feature level. Without a layout, channels run left to right from 0, row by row.

import { attempt } from "./activity.js";
import { BACKGROUND, INK, LINE, box, circle, clamp, label, line, mixed, onNextFrame, prepare } from "./drawing.js";
import { byId, element, setText } from "./elements.js";
import { control, live } from "./link.js";
import { openScope, scopedChannel } from "./scope.js";

// Stops of the viridis map: lightness rises all the way, so it reads without hue.
const STOPS = ["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"];
const RAMP = STOPS.slice(1).flatMap((to, at) => [...Array(16).keys()].map((step) => mixed(STOPS[at], to, step / 15)));
// A channel's mark is the first that applies. Strokes are within a square from -1 to 1.
// A mark replaces the channel's level, except on a sound channel, where it sits in a corner.
const MARKS = [
  { key: "masked", name: "masked", colour: INK, strokes: [[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]] },
  { key: "flat_channels", name: "flat", colour: "#56b4e9", strokes: [[[-1, 0], [1, 0]]] },
  { key: "noisy_channels", name: "noisy", colour: "#ff7a45", strokes: [[[-1, 1], [0, -1], [1, 1], [-1, 1]]] },
  { key: "dropped_channels", name: "dropped", colour: "#f0c542", strokes: [[[-1, 1], [1, -1]]] },
  { key: "untrained_channels", name: "unused", colour: INK, strokes: [], isSound: true },
];

const canvas = byId("array");
let grid = { columns: 1, channels: 0, cells: [] };
let chosen = null;
let masking = Promise.resolve();

const listed = (mark) => live.status?.[mark.key] ?? [];

// Threshold crossings are counts, and features extracted elsewhere have units that the server does not know.
function levelText(level) {
  const isExtracted = live.status?.streams.some(({ kind }) => kind === "broadband" || kind === "band");
  const unit = isExtracted && !live.features.some((name) => name.endsWith("tcr")) ? " µV" : "";
  return Number.isFinite(level) ? `${+level.toPrecision(3)}${unit}` : "–";
}

const electrodes = () => live.layout ?? [];
const electrodeOf = (channel) => electrodes().find((each) => each.channel === channel % grid.electrodes);
const nameOf = (channel) => `channel ${channel}` + (grid.electrodes ? ` (${electrodeOf(channel).name})` : "");

// A layout fits if it places every channel. Several features a channel repeat it side by side.
function mapped(channels) {
  const each = electrodes().length;
  if (!each || channels % each || electrodes().at(-1).channel !== each - 1) return null;
  const [columns, rows] = ["column", "row"].map((key) => 1 + Math.max(...electrodes().map((place) => place[key])));
  const cells = [...Array(channels).keys()].map((channel) => {
    const { column, row } = electrodes()[channel % each];
    return [column + (columns + 1) * Math.floor(channel / each), row];
  });
  return { cells, electrodes: each, columns: ((columns + 1) * channels) / each - 1, rows };
}

// The grid with the largest cells, preferring one with no ragged last row.
function inOrder(channels, width, height) {
  let best = { merit: -1 };
  for (let columns = 1; columns <= channels; columns += 1) {
    const rows = Math.ceil(channels / columns);
    const merit = Math.min(width / columns, height / rows) * (channels % columns ? 1 : 1.15);
    if (merit > best.merit) best = { merit, columns, rows };
  }
  return { ...best, cells: [...Array(channels).keys()].map((at) => [at % best.columns, Math.floor(at / best.columns)]) };
}

function layOut(channels, width, height) {
  const found = mapped(channels) ?? inOrder(channels, width, height);
  return { ...found, channels, across: width / found.columns, down: height / found.rows };
}

function drawMark(pen, { colour, strokes }, x, y, across, down) {
  const [size, centreX, centreY] = [0.24 * Math.min(across, down), x + across / 2, y + down / 2];
  const style = { stroke: colour, width: Math.max(1.3, size / 3.2) };
  box(pen, x, y, across, down, size / 2, { fill: BACKGROUND, stroke: LINE });
  if (!strokes.length) circle(pen, centreX, centreY, size, style);
  for (const stroke of strokes) line(pen, stroke.map(([dx, dy]) => [centreX + dx * size, centreY + dy * size]), style);
}

// The 2nd and 98th percentiles of the sound channels, so that one broken channel does not wash out the rest.
function range(levels, marks) {
  const isSound = (level, channel) => level !== null && (!marks.has(channel) || marks.get(channel).isSound);
  const sound = Float64Array.from(levels.filter(isSound)).sort();
  return [0.02, 0.98].map((share) => sound[Math.round(share * (sound.length - 1))]);
}

// As much of the electrode's own name as a cell has room for: its number, if it ends in one.
function shortName(channel) {
  if (!grid.electrodes) return channel;
  const { name } = electrodes()[channel % grid.electrodes];
  return name.length > 4 ? (name.match(/\d+$/)?.[0] ?? name).slice(-4) : name;
}

function describe(levels) {
  if (!levels.length) return "no features yet";
  if (chosen === null && live.layout && !grid.electrodes) return `the layout's ${live.layout.length} electrodes do not fit`;
  if (chosen === null) return "click a channel to see or mask it";
  const names = MARKS.filter((mark) => listed(mark).includes(chosen)).map(({ name }) => name);
  return [`${nameOf(chosen)}: ${levelText(levels[chosen])}`, ...names].join(", ");
}

export const redrawArray = onNextFrame(() => {
  const { pen, width, height, rem } = prepare(canvas);
  const levels = live.levels ?? [];
  const marks = new Map(MARKS.toReversed().flatMap((mark) => listed(mark).map((channel) => [channel, mark])));
  const [low, high] = range(levels, marks);
  grid = layOut(levels.length, width, height);
  if (chosen >= levels.length) chosen = null;
  const gap = clamp(Math.min(grid.across, grid.down) / 12, 0, 3);
  const [across, down] = [grid.across - gap, grid.down - gap];
  const cornerOf = (channel) => [
    grid.cells[channel][0] * grid.across + gap / 2,
    grid.cells[channel][1] * grid.down + gap / 2,
  ];
  pen.globalAlpha = live.status?.state === "running" ? 1 : 0.35;
  levels.forEach((level, channel) => {
    const [x, y] = cornerOf(channel);
    const mark = marks.get(channel);
    if (mark && !mark.isSound) return drawMark(pen, mark, x, y, across, down);
    const share = clamp((level - low) / (high - low || 1));
    const fill = level === null ? LINE : RAMP[Math.round(share * (RAMP.length - 1))];
    box(pen, x, y, across, down, gap, { fill });
    if (Math.min(across, down) > 1.45 * rem) {
      label(pen, shortName(channel), x + across / 2, y + down / 2, 0.68 * rem, share > 0.55 ? BACKGROUND : INK);
    }
    if (mark) {
      const side = Math.min(Math.max(0.36 * Math.min(across, down), 0.6 * rem), across, down);
      drawMark(pen, mark, x + across - side, y, side, side);
    }
  });
  pen.globalAlpha = 1;
  if (chosen !== null) box(pen, ...cornerOf(chosen), across, down, gap, { stroke: "#ffffff", width: 2 });

  setText(byId("channel"), describe(levels));
  setText(byId("scale-name"), live.status?.values_per_channel > 1 ? "SD" : "Mean");
  setText(byId("scale-low"), levelText(low));
  setText(byId("scale-high"), levelText(high));
  MARKS.forEach((mark, at) => {
    const [key, text] = byId("marks").children[at].children;
    const surface = prepare(key);
    drawMark(surface.pen, mark, 0, 0, surface.width, surface.height);
    setText(text, `${listed(mark).length} ${mark.name}`);
  });
});

// `mask` sets the whole list, so each change waits for the one before and starts from the server's own.
function toggle(channel) {
  const change = async () => {
    const masked = new Set((await control("status")).masked);
    const wasMasked = masked.delete(channel);
    await control("mask", { channels: wasMasked ? [...masked] : [...masked, channel] });
  };
  if (channel !== null) masking = masking.then(() => attempt(`Masking channel ${channel}`, change));
}

function choose(channel, isSpoken = false) {
  chosen = channel !== null && channel < grid.channels ? channel : null;
  byId("channel").ariaLive = isSpoken ? "polite" : "off";
  redrawArray();
}

function channelAt({ offsetX, offsetY }) {
  const [x, y] = [Math.floor(offsetX / grid.across), Math.floor(offsetY / grid.down)];
  const channel = grid.cells.findIndex(([column, row]) => column === x && row === y);
  return channel < 0 ? null : channel;
}

const show = (channel) => channel !== null && openScope(channel, nameOf(channel).replace("c", "C"));

export function connectArray() {
  byId("scale").querySelector("i").style.background = `linear-gradient(to right, ${STOPS})`;
  byId("marks").append(...MARKS.map(() => element("li", {}, element("canvas"), element("span"))));
  canvas.onpointermove = (event) => choose(channelAt(event));
  canvas.onpointerleave = canvas.onblur = () => choose(null);
  canvas.onfocus = () => choose(chosen ?? 0);
  canvas.onclick = (event) => {
    choose(channelAt(event));
    show(chosen);
  };
  byId("mask").onclick = () => toggle(scopedChannel());
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -grid.columns, ArrowDown: grid.columns }[event.key];
    if (step) choose(clamp((chosen ?? 0) + step, 0, grid.channels - 1), true);
    else if (event.key === "Enter" || event.key === " ") toggle(chosen);
    else if (event.key.toLowerCase() === "s") show(chosen);
    else return;
    event.preventDefault();
  };
}
