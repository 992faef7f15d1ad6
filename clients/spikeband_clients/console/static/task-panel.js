// Starts and stops blocks and protocols, and says how far they have come.

import { attempt } from "./activity.js";
import { byId, count, element, setChildren, setText } from "./elements.js";
import { control, isBiofeedback, live } from "./link.js";

const FIELDS = ["block-name", "trials", "protocol-name"].map(byId);
let isStarting = false;
let typed = null; // the operator's own values, while the fields show those in force

const isBusy = () => Boolean(live.task) && live.task.state !== "idle";
const protocols = () => (live.tasks ?? []).filter((task) => task.is_biofeedback === isBiofeedback());
const chosenProtocol = () => protocols().find(({ name }) => name === byId("protocol-name").value);

async function start(what, request) {
  isStarting = true;
  showTaskPanel();
  await attempt(`Starting ${what}`, () => control("run", request));
  isStarting = false;
  showTaskPanel();
}

export function connectTaskPanel() {
  byId("block-form").onsubmit = (event) => {
    event.preventDefault();
    document.activeElement.blur();
    const [trials, block] = [byId("trials").valueAsNumber, byId("block-name").value.trim() || null];
    start("the block", { action: "block", trials, block, protocol: byId("protocol-name").value });
  };
  byId("protocol").onclick = () => start("the protocol", { action: "protocol", protocol: byId("protocol-name").value });
  byId("stop").onclick = () => attempt("Stopping", () => control("run", { action: "stop" }));
  byId("protocol-name").onchange = showTaskPanel;
}

function state() {
  const { task, status } = live;
  if (status?.lost_task) return "stopped: see the alarm";
  if (!isBusy()) return isStarting ? "starting…" : "idle";
  const { block, total, unit = "trial", trials = 0 } = status?.progress ?? {};
  const name = task.block ?? block;
  if (!name) return status?.training ? "waiting for the training" : "resting";
  const done = task.step ?? task.trial ?? (unit === "trial" ? trials : null);
  const place = done === null ? "" : `, ${unit} ${count(done + 1)}` + (total && name === block ? ` of ${count(total)}` : "");
  return name + place + (task.block ? "" : ", waiting") + (task.takes_requests ? "" : " (run elsewhere)");
}

function showValuesInForce(progress) {
  if (progress) {
    typed ??= FIELDS.map(({ value }) => value);
    const values = [progress.block, progress.unit === "trial" ? progress.total : null, progress.protocol ?? progress.task];
    FIELDS.forEach((field, at) => (field.value = values[at] ?? ""));
  } else if (typed) {
    FIELDS.forEach((field, at) => (field.value = typed[at]));
    typed = null;
  }
  for (const field of FIELDS) field.disabled = Boolean(progress);
}

export function showTaskPanel() {
  const { status, task } = live;
  const mayAct = Boolean(status) && live.mayAct;
  const mayStart = mayAct && status.state === "running" && !isStarting && !isBusy();
  byId("start").disabled = byId("protocol").disabled = !mayStart;
  byId("stop").disabled = !(mayAct && isBusy() && task.takes_requests);
  setChildren(byId("protocol-name"), protocols().map(({ name }) => name), (name) => element("option", {}, name));
  showValuesInForce(isBusy() ? status?.progress : null);
  setText(byId("protocol-about"), chosenProtocol()?.about ?? "");
  setText(byId("task-state"), state());
}
