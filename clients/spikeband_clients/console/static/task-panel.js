// Starts and stops blocks and protocols, and says how far they have come.

import { attempt } from "./activity.js";
import { byId, count, element, setChildren, setText } from "./elements.js";
import { control, isBiofeedback, live, post } from "./link.js";

const FIELDS = ["block-name", "trials", "protocol-name"].map(byId);
let isStarting = false;
let typed = null; // the operator's own values, while the fields show those in force
let opened = null; // a protocol file that the operator has opened on this page

const isBusy = () => Boolean(live.task) && live.task.state !== "idle";

function protocols() {
  const known = (live.tasks ?? []).filter(({ name }) => name !== opened?.name);
  return [...(opened ? [opened] : []), ...known].filter((each) => each.is_biofeedback === isBiofeedback());
}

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
    start("the block", { action: "block", trials, block, protocol: chosenProtocol()?.task });
  };
  byId("protocol").onclick = () => {
    const { name, text } = chosenProtocol();
    start("the protocol", { action: "protocol", protocol: name, text });
  };
  byId("open-protocol").onchange = ({ target }) => {
    const [file] = target.files;
    attempt(`Opening ${file.name}`, async () => {
      opened = await post("protocol", file, { name: file.name }).finally(() => (target.value = ""));
      showTaskPanel();
      byId("protocol-name").value = opened.name;
      showTaskPanel();
    });
  };
  byId("find-gain").onclick = () =>
    start("the search", { action: "protocol", protocol: "find-gain", task: chosenProtocol()?.task });
  byId("stop").onclick = () => attempt("Stopping", () => control("run", { action: "stop" }));
  byId("protocol-name").onchange = showTaskPanel;
}

function state() {
  const { task, status } = live;
  if (status?.lost_task) return "stopped: see the alarm";
  if (!isBusy()) return isStarting ? "starting…" : "idle";
  const { block, total, unit = "trial", trials = 0 } = status?.progress ?? {};
  const name = task.block ?? block;
  if (status?.progress?.waits_for) return "waiting for you";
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

// Those of the protocol under way, and else those of the chosen file. The first thing that a protocol does is to start.
function showSteps() {
  const progress = live.status?.progress;
  const isUnderWay = Boolean(progress?.protocol) && live.plan?.name === progress.protocol;
  const now = isUnderWay ? Object.keys(progress.done).length - 1 : -1;
  const steps = isUnderWay ? live.plan.steps : (chosenProtocol()?.steps ?? []);
  const before = byId("steps").shownValues;
  setChildren(byId("steps"), steps.map((text) => [text, now]), ([text], at) =>
    element("li", { className: at < now ? "done" : "", ariaCurrent: at === now ? "step" : null }, text),
  );
  if (before !== byId("steps").shownValues) byId("steps").scrollTop = byId("steps").children[now - 1]?.offsetTop ?? 0;
}

export function showTaskPanel() {
  const { status, task } = live;
  const mayAct = Boolean(status) && live.mayAct;
  const mayStart = mayAct && status.state === "running" && !isStarting && !isBusy();
  byId("start").disabled = byId("protocol").disabled = !mayStart;
  byId("find-gain").disabled = !mayStart || status.source === "hand";
  byId("stop").disabled = !(mayAct && isBusy() && task.takes_requests);
  byId("open-protocol").querySelector("input").disabled = !mayAct;
  byId("open-protocol").hidden = isBusy() || isBiofeedback();
  const names = protocols().map(({ name }) => name);
  const running = status?.progress?.protocol; // it may be a file that another program has sent
  setChildren(byId("protocol-name"), [...new Set([...names, running ?? names[0]])].filter(Boolean), (name) => element("option", {}, name));
  showValuesInForce(isBusy() ? status?.progress : null);
  setText(byId("protocol-about"), chosenProtocol()?.about ?? "");
  setText(byId("task-state"), state());
  showSteps();
}
