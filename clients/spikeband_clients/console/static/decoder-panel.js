// Trains, loads and chooses decoders. A new one takes over between blocks, and a chosen one between trials.

import { attempt, tellFailure } from "./activity.js";
import { byId, element, setChildren, setText } from "./elements.js";
import { control, isBiofeedback, live, nameOf, post } from "./link.js";

const chosenBlocks = () => [...byId("train-on").querySelectorAll(":checked")].map(({ value }) => value);

function train(method, what) {
  // Left to itself the server gives ReFIT the last decoder block, but a Kalman filter the idle time as well.
  const lastHandBlock = live.blocks?.findLast(({ sources }) => sources.every((source) => source === "hand"))?.block;
  const blocks = chosenBlocks();
  const isFromHand = !live.status.refit_methods.includes(method);
  const block = (!blocks.length && isFromHand && lastHandBlock) || null;
  attempt(what, async () => {
    if (isFromHand && !block && !blocks.length) throw new Error("there is no block of hand trials yet; run one first");
    await trainForUse({ method, block, blocks, settings: { position_mode: "integrate" }, closed_loop_only: !isFromHand });
  });
}

async function trainForUse(request) {
  const { decoder, not_used_because: reason } = await control("train", { ...request, between: "blocks" });
  if (reason) tellFailure(`Putting ${decoder} to use`, new Error(reason));
}

// While the hand drives, that is the decoder that was loaded or trained last.
const decoderToUpdate = ({ source, decoders }) => (decoders.includes(source) ? source : decoders.at(-1));

export function connectDecoderPanel() {
  byId("load").onchange = ({ target }) => {
    const [file] = target.files;
    attempt(`Loading ${file.name}`, () => post("decoder", file).finally(() => (target.value = "")));
  };
  byId("train-on").onchange = showDecoderPanel;
  byId("kalman").onclick = () => train("kalman", "Training");
  byId("refit").onclick = () => train("refit", "ReFIT");
  byId("update").onclick = () => {
    const request = { from: decoderToUpdate(live.status), blocks: chosenBlocks() };
    attempt("Updating the decoder", () => trainForUse(request));
  };
  byId("align").onchange = ({ target }) =>
    attempt("Setting adaptive z-scoring", () => control("set", { settings: { "adapt.align": target.checked } }));
  byId("free-use").onchange = ({ target }) =>
    attempt("Setting free use", () => control("set", { settings: { "adapt.free_use": target.checked } }));
  byId("method").onchange = ({ target }) => {
    if (target.value === "click") attempt("Training click", () => trainForUse({ method: "click", blocks: chosenBlocks() }));
    else train(target.value, `Training ${target.value}`);
    target.value = "";
    target.blur();
  };
}

function sourceName(source) {
  const traits = live.status.decoder_traits[source];
  if (nameOf(source) !== source || source === "hand") return nameOf(source);
  if (!traits) return `${source}, external`;
  return traits.origin ? `${nameOf(traits.origin)}, recalibrated` : `${source}, from a file`;
}

function sourceButton([source, name]) {
  const use = () => attempt(`Using ${name}`, () => control("use", { source, between: "trials" }));
  const properties = { value: source, ariaLabel: `Use ${source}`, title: `${name} (${source})`, onclick: use };
  return element("button", properties, element("span", {}, name), element("small"));
}

function showSources(mayAct) {
  const { status } = live;
  const sources = status ? [...status.click_decoders, "hand", ...status.decoders].reverse() : [];
  setChildren(byId("sources"), sources.map((source) => [source, sourceName(source)]), sourceButton);
  for (const button of byId("sources").children) {
    const drives = button.value === status.source && (button.value !== "hand" || Boolean(live.position));
    const isInUse = drives || button.value === status.click_decoder;
    const waits = status.next_source?.source === button.value && { trials: "after this trial", blocks: "after this block" };
    button.disabled = !mayAct;
    button.ariaPressed = String(isInUse);
    setText(button.lastChild, isInUse ? "in use" : waits ? (waits[status.next_source.between] ?? "soon") : "use");
  }
}

export function showDecoderPanel() {
  const { status } = live;
  const mayAct = Boolean(status) && live.mayAct;
  const mayTrain = mayAct && !status.training;
  for (const id of ["kalman", "refit", "method"]) byId(id).disabled = !mayTrain;
  byId("update").disabled = !(mayTrain && status.decoders.length);
  byId("align").disabled = byId("free-use").disabled = byId("load").querySelector("input").disabled = !mayAct;
  byId("training-controls").hidden = isBiofeedback();
  const methods = (status?.methods ?? []).filter((name) => !["kalman", "refit"].includes(name));
  setChildren(byId("method"), ["", ...methods, "click"], (name) => element("option", { value: name }, name || "Train other…"));
  setText(byId("training"), status?.training ? "training…" : "");
  setText(byId("fit"), status?.fit == null ? "" : `feature match ${status.fit.toFixed(2)} of 1`);
  byId("align").checked = Boolean(status?.settings["adapt.align"]);
  byId("free-use").checked = Boolean(status?.settings["adapt.free_use"]);
  setText(byId("decoder-notes"), status?.decoder_notes.join("; ") ?? "");

  const [summary, list] = byId("train-on").children;
  const chosen = chosenBlocks();
  setText(summary, `Train on ${chosen.join(", ") || "the latest suitable block"}`);
  setChildren(list, [...new Set((live.blocks ?? []).map(({ block }) => block))], (name) =>
    element("label", {}, element("input", { type: "checkbox", value: name, checked: chosen.includes(name) }), name),
  );
  showSources(mayAct);
}
