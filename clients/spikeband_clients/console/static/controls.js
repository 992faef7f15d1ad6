// The operator's buttons. Each sends one control operation.

import { attempt } from "./activity.js";
import { byId, element, isWriting, setChildren, setText } from "./elements.js";
import { control, isBiofeedback, live, post, token } from "./link.js";

let isStarting = false;

const isTaskBusy = () => Boolean(live.task) && live.task.state !== "idle";

const chosenBlocks = () => [...byId("train-on").querySelectorAll(":checked")].map(({ value }) => value);

// carry-over and observation differ from fingers only as protocols.
const blockTask = () => (["carry-over", "observation"].includes(byId("protocol-name").value) ? null : byId("protocol-name").value);

async function start(what, request) {
  isStarting = true;
  showControls();
  await attempt(`Starting ${what}`, async () => {
    await control("run", request);
    return `Started ${what}`;
  });
  isStarting = false;
  showControls();
}

function train(method, what) {
  // Left to itself the server gives ReFIT the last decoder block, but a Kalman filter the idle time as well.
  const lastHandBlock = live.blocks?.findLast(({ source }) => source === "hand")?.name;
  const blocks = chosenBlocks();
  const isFromHand = !live.status.refit_methods.includes(method);
  const block = (!blocks.length && isFromHand && lastHandBlock) || null;
  attempt(what, async () => {
    if (isFromHand && !block && !blocks.length) throw new Error("there is no block of hand trials yet; run one first");
    return trained({ method, block, blocks, settings: { position_mode: "integrate" } });
  });
}

async function trained(request) {
  const { decoder, notes } = await control("train", request);
  return [`Trained ${decoder}`, ...notes].join("; ");
}

// While the hand drives, that is the decoder that was loaded or trained last.
const decoderToUpdate = ({ source, decoders }) => (decoders.includes(source) ? source : decoders.at(-1));

function align(isOn) {
  attempt("Setting adapt.align", async () => {
    await control("set", { settings: { "adapt.align": isOn } });
    return `Set adapt.align to ${isOn}`;
  });
}

function freeze(frozen) {
  attempt(frozen ? "Freezing" : "Resuming", async () => {
    await control("freeze", { frozen });
    return frozen ? "Froze the output" : "Resumed the output";
  });
}

function use(source) {
  attempt(`Using ${source}`, async () => {
    await control("use", { source });
    return `Now driven by ${source}`;
  });
}

function choose({ label, request: { op, ...fields } }) {
  attempt(label, async () => {
    await control(op, fields);
    return `Done: ${label}`;
  });
}

export function connectControls() {
  byId("block-form").onsubmit = (event) => {
    event.preventDefault();
    document.activeElement.blur();
    const [trials, block] = [byId("trials").valueAsNumber, byId("block-name").value.trim() || null];
    start(`a block of ${trials} trials`, { action: "block", trials, block, protocol: blockTask() });
  };
  byId("protocol").onclick = () => start("the protocol", { action: "protocol", protocol: byId("protocol-name").value });
  byId("load").onchange = ({ target }) => {
    const [file] = target.files;
    attempt(`Loading ${file.name}`, async () => {
      const { decoder } = await post("decoder", file).finally(() => (target.value = ""));
      return `Loaded ${decoder}; choose it in the list to use it`;
    });
  };
  byId("train-on").onchange = showControls;
  byId("stop").onclick = () =>
    attempt("Stopping", async () => {
      await control("run", { action: "stop" });
      return "Stopped the task";
    });
  byId("kalman").onclick = () => train("kalman", "Training");
  byId("refit").onclick = () => train("refit", "ReFIT");
  byId("update").onclick = () =>
    attempt("Updating the decoder", () => trained({ from: decoderToUpdate(live.status), blocks: chosenBlocks() }));
  byId("align").onchange = ({ target }) => align(target.checked);
  byId("method").onchange = ({ target }) => {
    train(target.value, `Training ${target.value}`);
    target.value = "";
    target.blur();
  };
  // Neither the second half of a hurried double click nor a second F undoes a freeze.
  byId("freeze").onclick = ({ detail }) => detail < 2 && freeze(!live.status.frozen);
  addEventListener("keydown", (event) => {
    const isPlain = !(event.ctrlKey || event.metaKey || event.altKey || event.repeat);
    // F is a letter in a note, so Esc is the key that works everywhere.
    if (isPlain && (event.key === "Escape" || (event.key?.toLowerCase() === "f" && !isWriting(event)))) freeze(true);
  });
  byId("note-form").onsubmit = (event) => {
    event.preventDefault();
    const text = byId("note").value;
    document.activeElement.blur();
    attempt("Adding the note", async () => {
      await control("note", { text });
      if (byId("note").value === text) byId("note").value = "";
      return `Note: ${text}`;
    });
  };
}

function taskState() {
  const { task } = live;
  if (!isTaskBusy()) return isStarting ? "starting…" : "idle";
  const doing = (task.block ?? "resting") + (task.trial === null ? "" : `, trial ${task.trial + 1}`);
  return task.takes_requests ? doing : `${doing} (run elsewhere)`;
}

export function showControls() {
  const { status, task } = live;
  const mayAct = Boolean(status) && live.mayAct;
  const mayStart = mayAct && status.state === "running" && !isStarting && !isTaskBusy();
  const mayTrain = mayAct && !status.training && !isBiofeedback();
  const enabled = {
    start: mayStart,
    protocol: mayStart,
    stop: mayAct && isTaskBusy() && task.takes_requests,
    kalman: mayTrain,
    refit: mayTrain,
    method: mayTrain,
    update: mayTrain && status.decoders.length > 0,
    align: mayAct && !isBiofeedback(),
    freeze: mayAct,
    steer: mayAct,
    "add-note": mayAct,
  };
  for (const [id, isEnabled] of Object.entries(enabled)) byId(id).disabled = !isEnabled;
  byId("load").querySelector("input").disabled = !mayAct;
  setChildren(byId("protocol-name"), live.tasks ?? [], (name) => element("option", {}, name));
  const methods = (status?.methods ?? []).filter((name) => !["kalman", "refit"].includes(name));
  setChildren(byId("method"), ["", ...methods], (name) => element("option", { value: name }, name || "Train another kind…"));
  byId("protocol-name").disabled = isBiofeedback();
  if (live.mayAct) byId("report").href = `/report?token=${encodeURIComponent(token)}`;
  else byId("report").removeAttribute("href");

  setText(byId("task-state"), taskState());
  setText(byId("training"), status?.training ? "training…" : "");
  setText(byId("fit"), status?.fit == null ? "" : `feature match ${status.fit.toFixed(2)}`);
  byId("align").checked = Boolean(status?.settings?.["adapt.align"]);
  setText(byId("decoder-notes"), status?.decoder_notes.join("; ") ?? "");
  setText(byId("freeze"), status?.frozen ? "Resume output" : "Freeze output");
  byId("freeze").classList.toggle("frozen", Boolean(status?.frozen));

  setChildren(byId("choices"), (mayAct && status.choices) || [], (choice) =>
    element("button", { onclick: () => choose(choice) }, choice.label),
  );

  const [summary, list] = byId("train-on").children;
  const chosen = chosenBlocks();
  setText(summary, `Train on ${chosen.join(", ") || "the latest suitable block"}`);
  setChildren(list, (live.blocks ?? []).map(({ name }) => name), (name) =>
    element("label", {}, element("input", { type: "checkbox", value: name, checked: chosen.includes(name) }), name),
  );
  const sources = status ? ["hand", ...status.decoders].reverse() : [];
  setChildren(byId("sources"), sources, (source) =>
    element("button", { value: source, ariaLabel: `Use ${source}`, onclick: () => use(source) }, source),
  );
  for (const button of byId("sources").children) {
    button.disabled = !mayAct;
    button.ariaPressed = String(button.value === status.source && (button.value !== "hand" || Boolean(live.position)));
  }
}
