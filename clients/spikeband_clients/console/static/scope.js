// One channel's signal. The server sends it only while a page keeps asking.

import { tellFailure } from "./activity.js";
import { INK, LINE, MUTED, box, label, line, onNextFrame, prepare } from "./drawing.js";
import { byId, setText } from "./elements.js";
import { control, live } from "./link.js";

const ASK_MS = 700;
let shown = null;

export const scopedChannel = () => shown;

export function openScope(channel, name) {
  shown = channel;
  byId("scope").hidden = channel === null;
  if (channel === null) return;
  setText(byId("scope-name"), name);
  control("watch", { channel }).catch((error) => tellFailure("Showing the signal", error));
  redrawScope();
}

export function connectScope() {
  byId("close-scope").onclick = () => openScope(null);
  setInterval(() => shown !== null && !document.hidden && control("watch", { channel: shown }).catch(() => {}), ASK_MS);
}

function plot(pen, rem, [x, y, width, height], places, values, colour, title) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const top = y + 1.3 * rem;
  box(pen, x, top, width, y + height - top, 3, { stroke: LINE });
  const points = values.map((value, at) => [
    x + places[at] * width,
    y + height - 2 - ((value - low) / (high - low || 1)) * (y + height - top - 4),
  ]);
  line(pen, points, { stroke: colour, width: 1 });
  label(pen, title(+low.toPrecision(3), +high.toPrecision(3)), x + width / 2, y + 0.6 * rem, 0.8 * rem, MUTED);
}

export const redrawScope = onNextFrame(() => {
  if (shown === null) return;
  setText(byId("mask"), live.status?.masked.includes(shown) ? "Unmask" : "Mask");
  const { pen, width, height, rem } = prepare(byId("waves"));
  const { signal } = live;
  byId("waves").dataset.channel = signal?.channel === shown ? shown : "";
  if (signal?.channel !== shown) return label(pen, "Waiting for samples", width / 2, height / 2, rem, INK);
  const unit = signal.kind === "features" ? "" : " µV";
  const waves = [["Raw", signal.raw, "#56b4e9"], ["Filtered", signal.filtered, "#e69f00"]].filter(([, values]) => values);
  waves.forEach(([name, values, colour], row) => {
    const area = [1, (row * height) / waves.length, 0.6 * width, height / waves.length - 4];
    const title = (low, high) => `${name}, last ${+signal.seconds.toPrecision(2)} s: ${low} to ${high}${unit}`;
    plot(pen, rem, area, values.map((_, at) => at / (values.length - 1)), values, colour, title);
  });
  const [first, last] = [signal.hz[0], signal.hz.at(-1)];
  const placeOf = (hz) => Math.log(hz / first) / Math.log(last / first);
  const [x, across] = [0.62 * width, 0.38 * width - 1];
  const title = (low, high) => `Spectrum: ${low} to ${high} dB`;
  plot(pen, rem, [x, 0, across, height - 1.4 * rem], signal.hz.map(placeOf), signal.decibels, "#2fd6a3", title);
  for (const hz of [1, 10, 100, 1000, 10000].filter((each) => each > first && each < last)) {
    label(pen, hz < 1000 ? `${hz} Hz` : `${hz / 1000}k`, x + across * placeOf(hz), height - 0.6 * rem, 0.75 * rem, MUTED);
  }
});
