// Colours and strokes that every canvas shares.

// Okabe and Ito's palette, whose colours stay apart in the common kinds of colour blindness.
const GROUP_COLOURS = ["#56b4e9", "#e69f00", "#cc79a7", "#f0e442", "#009e73"];
export const INK = "#e8edf4";
export const MUTED = "#93a1b5";
export const LINE = "#2a3546";
export const BACKGROUND = "#0b1018";
export const SUCCESS = "#2fd6a3";

const GROUP_NAMES = {
  1: ["Fingers"],
  2: ["Index", "Middle-ring-small"],
  3: ["Index", "Middle", "Ring-small"],
  4: ["Index", "Middle", "Ring", "Small"],
};
const WITH_THUMB = ["Thumb flexion", "Thumb abduction", "Index-middle", "Ring-small"];

export const groupColour = (group) => GROUP_COLOURS[group % GROUP_COLOURS.length];
export function groupName(group, groups, hasThumb) {
  const names = hasThumb && groups === WITH_THUMB.length ? WITH_THUMB : GROUP_NAMES[groups];
  return names?.[group] ?? `${group + 1}`;
}
export const clamp = (value, low = 0, high = 1) => Math.min(Math.max(value, low), high);

const channelsOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const hex = (value) => Math.round(value).toString(16).padStart(2, "0");
export const faded = (colour, opacity) => colour + hex(255 * opacity);

export function mixed(from, to, share) {
  const ends = channelsOf(to);
  return `#${channelsOf(from).map((start, at) => hex(start + (ends[at] - start) * share)).join("")}`;
}

// Clears a canvas and matches it to the display's pixels. Sizes are in CSS pixels.
export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const pixels = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.lineCap = pen.lineJoin = "round";
  return { pen, width, height, rem: parseFloat(getComputedStyle(document.documentElement).fontSize) };
}

// Paints the current path.
function paint(pen, { fill, stroke, width = 1 }) {
  if (fill) {
    pen.fillStyle = fill;
    pen.fill();
  }
  if (stroke) {
    pen.strokeStyle = stroke;
    pen.lineWidth = width;
    pen.stroke();
  }
}

export function line(pen, points, style) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  paint(pen, style);
}

// `share` of a circle, clockwise from the top.
export function circle(pen, x, y, radius, style, share = 1) {
  pen.beginPath();
  pen.arc(x, y, radius, -Math.PI / 2, (2 * share - 0.5) * Math.PI);
  paint(pen, style);
}

export function box(pen, x, y, width, height, corner, style) {
  pen.beginPath();
  pen.roundRect(x, y, width, height, corner);
  paint(pen, style);
}

export function label(pen, text, x, y, size, colour, align = "center") {
  pen.font = `500 ${size}px system-ui, sans-serif`;
  pen.textAlign = align;
  pen.textBaseline = "middle";
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}

// Returns a function that asks for one call of `draw` at the display's next frame.
export function onNextFrame(draw) {
  let isAsked = false;
  const ask = () => {
    if (isAsked) return;
    isAsked = true;
    requestAnimationFrame(() => {
      isAsked = false;
      draw();
    });
  };
  addEventListener("resize", ask);
  return ask;
}
