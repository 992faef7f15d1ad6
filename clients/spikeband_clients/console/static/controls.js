// The operator's buttons. Each sends one control operation.

import { attempt } from "./activity.js";
import { byId, element, isTyping, setChildren, setText } from "./elements.js";
import { control, isBiofeedback, live, token } from "./link.js";

let isStarting = false;

const isTaskBusy = () => Boolean(live.task) && live.task.state !== "idle";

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
  const block = byId("train-on").value || (method === "kalman" && lastHandBlock) || null;
  attempt(what, async () => {
    const { decoder, notes } = await control("train", { method, block, settings: { position_mode: "integrate" } });
    return [`Trained ${decoder}`, ...notes].join("; ");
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
    const [trials, block] = [byId("trials").valueAsNumber, byId("block-name").value.trim() || null];
    start(`a block of ${trials} trials`, { action: "block", trials, block });
  };
  byId("protocol").onclick = () => start("the protocol", { action: "protocol" });
  byId("stop").onclick = () =>
    attempt("Stopping", async () => {
      await control("run", { action: "stop" });
      return "Stopped the task";
    });
  byId("kalman").onclick = () => train("kalman", "Training");
  byId("refit").onclick = () => train("refit", "ReFIT");
  // Neither the second half of a hurried double click nor a second F undoes a freeze.
  byId("freeze").onclick = ({ detail }) => detail < 2 && freeze(!live.status.frozen);
  addEventListener("keydown", (event) => {
    const isPlain = !(event.ctrlKey || event.metaKey || event.altKey || event.repeat);
    if (event.key?.toLowerCase() === "f" && isPlain && !isTyping(event)) freeze(true);
  });
  byId("note-form").onsubmit = (event) => {
    event.preventDefault();
    const text = byId("note").value;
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
    freeze: mayAct,
    steer: mayAct,
    "add-note": mayAct,
  };
  for (const [id, isEnabled] of Object.entries(enabled)) byId(id).disabled = !isEnabled;
  if (live.mayAct) byId("report").href = `/report?token=${encodeURIComponent(token)}`;
  else byId("report").removeAttribute("href");

  setText(byId("task-state"), taskState());
  setText(byId("training"), status?.training ? "training…" : "");
  setText(byId("decoder-notes"), status?.decoder_notes.join("; ") ?? "");
  setText(byId("freeze"), status?.frozen ? "Resume output" : "Freeze output");
  byId("freeze").classList.toggle("frozen", Boolean(status?.frozen));

  setChildren(byId("choices"), (mayAct && status.choices) || [], (choice) =>
    element("button", { onclick: () => choose(choice) }, choice.label),
  );

  const chosen = byId("train-on").value;
  setChildren(byId("train-on"), ["", ...(live.blocks ?? []).map(({ name }) => name)], (name) =>
    element("option", { value: name, selected: name === chosen }, name || "the latest suitable block"),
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
