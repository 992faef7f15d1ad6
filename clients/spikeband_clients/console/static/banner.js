// The alarms and warnings, each with the buttons that answer it; and the buttons that freeze and resume.

import { attempt } from "./activity.js";
import { byId, element, isWriting, setChildren } from "./elements.js";
import { connectFreeze, freeze, waitingSince } from "./freeze.js";
import { control, hasAlert, live } from "./link.js";

const TITLE = document.title;
const RESUME_DELAY_MS = 1000; // so that no hurried click or key undoes a freeze
const LATE_FREEZE_MS = 500;
let mayResumeAt = 0;

const alarm = (text) => ({ level: "alarm", text, choices: [] });
const warning = (text) => ({ level: "warning", text, choices: [] });
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function alerts() {
  const { status } = live;
  const isLate = waitingSince() && Date.now() - waitingSince() > LATE_FREEZE_MS;
  const found = isLate ? [alarm("the freeze has not arrived yet. It takes hold as soon as the connection is back")] : [];
  if (!live.isConnected) return [...found, alarm("the console is not answering; this page keeps trying")];
  if (!status) return [...found, alarm("the server is not answering")];
  found.push(...status.alerts.map((alert) => (alert.key === "restarted" ? { ...alert, text: capitalised(alert.text) } : alert)));
  if (status.frozen && !hasAlert("restarted")) found.push(warning("the output is frozen"));
  if (status.state === "waiting") found.push(warning("no samples have arrived yet"));
  if (!live.mayAct) found.push(warning("view only: you can freeze, but to do more, open the address that the console printed"));
  return found;
}

function choose({ label, request: { op, ...fields } }) {
  attempt(label, () => control(op, fields));
}

// A button stays while its alert's text changes, so that a click on it is never lost.
function showRows(list, found, prefix) {
  const choices = found.map((alert) => (live.mayAct ? alert.choices : []));
  setChildren(list, choices, (own) =>
    element("div", {}, element("span"), ...own.map((each) => element("button", { onclick: () => choose(each) }, each.label))),
  );
  found.forEach(({ text }, at) => {
    const span = list.children[at].firstChild;
    if (span.textContent !== prefix + text) span.textContent = prefix + text;
  });
}

export function showBanner() {
  const found = alerts();
  const [alarms, warnings] = ["alarm", "warning"].map((level) => found.filter((alert) => alert.level === level));
  byId("banner").dataset.level = found.length ? (alarms.length ? "alarm" : "warning") : "good";
  showRows(byId("alarms"), alarms, "ALARM: ");
  showRows(byId("warnings"), warnings, "Warning: ");
  byId("calm").hidden = found.length > 0;
  document.title = alarms.length ? `ALARM · ${TITLE}` : TITLE;

  const isFrozen = Boolean(live.status?.frozen);
  if (!isFrozen || waitingSince()) mayResumeAt = performance.now() + RESUME_DELAY_MS;
  byId("freeze").classList.toggle("frozen", isFrozen);
  byId("resume").classList.toggle("absent", !isFrozen);
  byId("resume").disabled = !live.mayAct || performance.now() < mayResumeAt;
  if (byId("resume").disabled) byId("resume").blur();
}

export function connectBanner() {
  connectFreeze(showBanner);
  setInterval(showBanner, RESUME_DELAY_MS / 4);
  byId("freeze").onclick = freeze;
  byId("resume").onclick = ({ target }) => {
    target.blur();
    attempt("Resuming", () => control("freeze", { frozen: false }));
  };
  // F is a letter in a note, so Esc is the key that works everywhere.
  addEventListener("keydown", (event) => {
    const isPlain = !(event.ctrlKey || event.metaKey || event.altKey || event.repeat);
    if (isPlain && event.key?.toLowerCase() === "f" && !isWriting(event)) freeze();
  });
}
