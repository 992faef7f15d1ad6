// A hand, modelled in millimetres and seen from the thumb's side of the palm.
// x runs toward the thumb, y toward the fingertips, and z out of the palm.

import { BACKGROUND, clamp, groupColour, mixed } from "./drawing.js";

const radians = (degrees) => (degrees * Math.PI) / 180;
const YAW = radians(44);
const PITCH = radians(-2);
const SKIN = "#b4bfce";
const SHADES = 12;

// From the index to the small finger.
const FINGERS = [
  { knuckle: [37, 87, 0], bones: [42, 25, 18], radius: 9.6, spread: 10 },
  { knuckle: [11, 92, 0], bones: [46, 28, 19], radius: 9.6, spread: 0 },
  { knuckle: [-14, 88, 0], bones: [43, 26, 18], radius: 9.1, spread: -10 },
  { knuckle: [-37, 79, 1], bones: [34, 20, 16], radius: 8.1, spread: -21 },
];
// Each joint's angle in degrees, extended and flexed.
const JOINTS = [[-6, 70], [3, 78], [3, 38]];
// Points are x, y, z and a radius.
const PALM = [
  [14, 0, 0, 15], [34, 40, 0, 15], [37, 92, 0, 10.5], [11, 94, 0, 10], [-14, 90, 0, 10],
  [-38, 82, 1, 9], [-36, 30, 3, 13], [-12, 0, 0, 15],
];
const FOREARM = [[15, 20, 0, 15], [-15, 20, 0, 15], [-18, -70, 0, 18], [18, -70, 0, 18]];
const THUMB = [[12, 14, 0, 18], [60, 36, 0, 14], [78, 64, 0, 10.8], [101, 80, 0, 9]];
// How far the thumb's tip goes over the whole range.
const FLEXING = [-40, 0, 30, 0];
const ABDUCTING = [10, -48, 8, 0];
const WEB = [[20, 20, 0, 15], [64, 44, 0, 11], [38, 56, 0, 11]];
const CREASES = [
  [[-36, 60, 4], [-4, 60, 4], [22, 74, 4]],
  [[44, 64, 4], [12, 58, 4], [-22, 42, 4]],
  [[44, 60, 4], [6, 46, 4], [8, 10, 4]],
];

// To the screen's x and y (downward), and the radius.
function project([x, y, z, radius = 0]) {
  const across = z * Math.sin(YAW) - x * Math.cos(YAW);
  const near = x * Math.sin(YAW) + z * Math.cos(YAW);
  return [across, near * Math.sin(PITCH) - y * Math.cos(PITCH), radius];
}

function jointsOf(finger, flexion) {
  const spread = radians(finger.spread) * (1 - 0.8 * flexion);
  const points = [[...finger.knuckle, finger.radius * 1.06]];
  let angle = 0;
  finger.bones.forEach((length, bone) => {
    const [extended, flexed] = JOINTS[bone];
    angle += radians(extended + (flexed - extended) * flexion);
    const [x, y, z] = points.at(-1);
    const along = length * Math.cos(angle);
    const radius = finger.radius * (0.97 - 0.09 * bone);
    points.push([x + along * Math.sin(spread), y + along * Math.cos(spread), z + length * Math.sin(angle), radius]);
  });
  return points.map(project);
}

const between = (from, to, share) => from.map((value, axis) => value + (to[axis] - value) * share);

// A thumb that moves. Flexion carries it across the palm, and abduction away from the fingers.
function thumbJoints(flexion, abduction) {
  return THUMB.slice(1).map((point, joint) => {
    const reach = [0, 0.5, 1][joint];
    const moved = point.map((value, axis) => value + reach * (flexion * FLEXING[axis] + (abduction - 0.5) * ABDUCTING[axis]));
    return project(moved);
  });
}

// What moves: each part has the values of the position that it shows, and its tip on the screen for those.
export function partsOf(values, hasThumb) {
  const finger = (number, value) => ({ values: [value], tip: (flexion) => jointsOf(FINGERS[number], clamp(flexion)).at(-1) });
  if (!hasThumb) return FINGERS.slice(0, values).map((_, number) => finger(number, number));
  const thumb = { values: [0, 1], tip: (flexion, abduction) => thumbJoints(clamp(flexion), clamp(abduction)).at(-1) };
  return [thumb, finger(0, 2), finger(2, 3)];
}

// Cuts each corner of a chain, `share` of the way along its two sides.
function rounded(points, share, isClosed = false) {
  return points.flatMap((point, at) => {
    if (!isClosed && (at === 0 || at === points.length - 1)) return [point];
    return [points.at(at - 1), points[(at + 1) % points.length]].map((next) => between(point, next, share));
  });
}

function chain(points, share, isClosed = false) {
  return { points: rounded(rounded(points, share, isClosed), 0.25, isClosed), isClosed };
}

// Adds a chain of tapered capsules to the path, thinned to `girth` and moved toward the light.
function trace(pen, points, girth) {
  const lit = points.map(([x, y, r]) => [x - 0.4 * r * (1 - girth), y - 0.35 * r * (1 - girth), r * girth]);
  lit.slice(1).forEach(([x, y, r], at) => {
    const [x0, y0, r0] = lit[at];
    const heading = Math.atan2(y - y0, x - x0);
    const side = Math.acos(clamp((r0 - r) / (Math.hypot(x - x0, y - y0) || 1), -1, 1));
    pen.moveTo(x0 + r0 * Math.cos(heading + side), y0 + r0 * Math.sin(heading + side));
    pen.arc(x0, y0, r0, heading + side, heading - side + 2 * Math.PI);
    pen.arc(x, y, r, heading - side, heading + side);
    pen.closePath();
  });
  return lit;
}

// Ever thinner and lighter coats make a flat outline look round. `paintOf` turns a shade into a fill style.
function drawSolid(pen, chains, paintOf) {
  for (let coat = -1; coat < SHADES; coat += 1) {
    const height = Math.max(coat, 0) / SHADES;
    const girth = coat < 0 ? 1.07 : 1 - 0.85 * height ** 1.4;
    const light = coat < 0 ? -0.8 : 0.5 * height - 0.36;
    pen.fillStyle = paintOf((colour) => mixed(colour, light < 0 ? BACKGROUND : "#ffffff", Math.abs(light)));
    for (const { points, isClosed } of chains) {
      pen.beginPath();
      const lit = trace(pen, isClosed ? [...points, points[0]] : points, girth);
      pen.fill();
      if (isClosed) {
        pen.beginPath();
        for (const [x, y] of lit) pen.lineTo(x, y);
        pen.fill();
      }
    }
  }
}

// With the roots of the fingers, so that all are shaded as one surface.
function drawPalm(pen, fingers, thumb) {
  const plates = [FOREARM, PALM, WEB].map((part) => chain(part.map(project), 0.22, true));
  const roots = fingers.map(([knuckle, joint]) => ({ points: [knuckle, between(knuckle, joint, 0.6)] }));
  drawSolid(pen, [...plates, chain([project(THUMB[0]), ...thumb], 0.22), ...roots], (shade) => shade(SKIN));
  pen.strokeStyle = `${BACKGROUND}26`;
  pen.lineWidth = 1;
  for (const crease of CREASES) {
    const [from, via, to] = crease.map(project);
    pen.beginPath();
    pen.moveTo(from[0], from[1]);
    pen.quadraticCurveTo(via[0], via[1], to[0], to[1]);
    pen.stroke();
  }
  // The forearm fades into whatever lies behind the canvas.
  const fade = pen.createLinearGradient(0, 5, 0, 44);
  fade.addColorStop(0, "#00000000");
  fade.addColorStop(1, "#000000");
  pen.globalCompositeOperation = "destination-out";
  pen.fillStyle = fade;
  pen.fillRect(-60, 5, 120, 100);
  pen.globalCompositeOperation = "source-over";
}

// The colour sets in beyond the knuckle, so that the finger grows out of the palm without a seam.
function drawFinger(pen, points, colour) {
  const [[x, y, radius]] = points;
  const coloured = (shade) => {
    const blend = pen.createRadialGradient(x, y, 0, x, y, radius * 2.2);
    blend.addColorStop(0.5, `${shade(colour)}00`);
    blend.addColorStop(1, shade(colour));
    return blend;
  };
  drawSolid(pen, [chain(points, 0.2)], coloured);
}

// Draws in millimetres, with the wrist at the origin. The last group moves all the fingers that remain.
export function drawHand(pen, position, hasThumb) {
  const groupOf = (finger) => (hasThumb ? 2 + Math.floor(finger / 2) : Math.min(finger, position.length - 1));
  const thumb = hasThumb ? thumbJoints(clamp(position[0]), clamp(position[1])) : THUMB.slice(1).map(project);
  const fingers = FINGERS.map((finger, at) => jointsOf(finger, clamp(position[groupOf(at)])));
  drawPalm(pen, fingers, thumb);
  for (let finger = FINGERS.length - 1; finger >= 0; finger -= 1) {
    drawFinger(pen, fingers[finger], groupColour(groupOf(finger)));
  }
  if (hasThumb) drawFinger(pen, thumb, groupColour(0));
}
