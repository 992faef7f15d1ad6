// The current block's measures, and the table of all blocks.

import { byId, count, element, setChildren, setText } from "./elements.js";
import { isBiofeedback, live, nameOf } from "./link.js";

const TRIALS = { key: "trials", heading: "Trials", format: count };
const SUCCESS = { key: "success_rate", heading: "Success", format: (rate) => `${Math.round(100 * rate)}%` };
const ACQUISITION = { key: "acquisition_s", heading: "Acquisition", format: (time) => `${time.toFixed(2)} s` };
const BIT_RATE = { key: "bit_rate", heading: "Bit rate", format: (rate) => `${rate.toFixed(2)} bit/s` };
const ACHIEVED = { key: "achieved_bit_rate", heading: "Achieved", format: BIT_RATE.format };
const OWN_COLUMNS = 3;
const DISTANCE = { key: "distance", heading: "Distance to target, in ranges", format: (distance) => distance.toFixed(3) };

function shown(block, { key, format, isOwn }) {
  const value = (isOwn ? block?.own : block)?.[key];
  return Number.isFinite(value) ? format(value) : "–";
}

// Those that only some tasks have.
function furtherMeasures(blocks) {
  const own = [...new Set(blocks.flatMap((block) => Object.keys(block.own)))].slice(-OWN_COLUMNS);
  const achieved = blocks.some((block) => Number.isFinite(block.achieved_bit_rate)) ? [ACHIEVED] : [];
  return [...achieved, ...own.map((key) => ({ key, heading: key, format: (mean) => mean.toPrecision(3), isOwn: true }))];
}

function row(block, measures, bestRate) {
  const remarks = [block.open_loop && "open loop", block.assisted && "assisted", block.blind && "blind"];
  const name = block.name + remarks.filter(Boolean).map((remark) => ` (${remark})`).join("");
  const cells = measures.map((measure) => {
    const cell = element("td", {}, shown(block, measure));
    if (measure === BIT_RATE) {
      cell.className = "bar";
      cell.style.setProperty("--share", bestRate ? block.bit_rate / bestRate : 0);
    }
    return cell;
  });
  const sources = block.sources.map(nameOf).join("; ");
  return element("tr", {}, element("td", { title: name }, name), element("td", { title: sources }, sources), ...cells);
}

export function showResults() {
  const blocks = live.blocks ?? [];
  const name = live.task?.block ?? blocks.at(-1)?.block;
  const current = blocks.findLast(({ block }) => block === name);
  const isCursor = isBiofeedback();
  const measures = isCursor ? [TRIALS, DISTANCE] : [TRIALS, SUCCESS, ACQUISITION, BIT_RATE, ...furtherMeasures(blocks)];

  setText(byId("current-name"), name ? `${live.task?.block ? "now" : "last"}: ${name}` : "none yet");
  const figures = measures.map((measure) => [measure.heading, shown(current, measure)]);
  setChildren(byId("current"), figures, ([heading, figure]) =>
    element("div", {}, element("dt", {}, heading), element("dd", {}, figure)),
  );
  const recent = (!isCursor && current?.recent) || [];
  setChildren(byId("outcomes"), recent, (outcome) => element("i", { className: ["success", "interrupted"].includes(outcome) ? outcome : "", title: outcome }));
  const successes = recent.filter((outcome) => outcome === "success").length;
  byId("outcomes").ariaLabel = `${successes} of the last ${recent.length} trials succeeded`;

  const headings = ["Block", "Driven by", ...measures.map(({ heading }) => heading)];
  setChildren(byId("block-headings"), headings, (heading) => element("th", { scope: "col" }, heading));
  const bestRate = Math.max(...blocks.map((block) => block.bit_rate ?? 0));
  const rows = blocks.map((block) => [block, measures.length, block.sources.map(nameOf)]).reverse();
  setChildren(byId("blocks"), rows, ([block]) => row(block, measures, bestRate));
}
