// What the operator changes or writes while the subject works: settings, the session's details, notes and rewards.

import { attempt, showActivity } from "./activity.js";
import { byId, count, setText } from "./elements.js";
import { control, isBiofeedback, isBlind, isCursor, live } from "./link.js";

const fields = [...document.querySelectorAll("#settings [name], #details [name]")];

// The hold that is shown is the one of whatever drives.
const keyOf = ({ name }) => (name === "hold" ? `task.${live.status.source === "hand" ? "hand" : "decoder"}_hold_s` : name);
const protocolAssists = () => live.task?.state !== "idle" && live.status?.progress?.assist;

// A task client may have been started with other settings than the server, and a protocol sets its own assistance.
function valueOf(key) {
  const { changed_settings: changed, settings, progress } = live.status;
  if (!(key in settings)) return null; // the block is blind
  if (key === "task.assist" && protocolAssists()) return progress.assist;
  const own = key.startsWith("task.") ? (progress?.settings[key] ?? live.trial?.settings?.[key]) : null;
  return changed[key] ?? own ?? settings[key];
}

function isOffered({ dataset }) {
  return { fingers: !isCursor(), movement: !isBiofeedback(), clicks: Boolean(live.status.click_decoder) }[dataset.for] ?? true;
}

export function connectSettings() {
  for (const field of fields) {
    field.onchange = async () => {
      const value = field.type === "number" ? field.valueAsNumber : field.value;
      const name = field.parentElement.firstChild.textContent.trim().replace(/,.*/, "").toLowerCase();
      await attempt(`Setting the ${name}`, () => control("set", { settings: { [keyOf(field)]: value } }).catch((error) => {
        field.value = valueOf(keyOf(field));
        throw error;
      }));
    };
    field.onkeydown = ({ key }) => key === "Enter" && field.blur();
  }
  byId("reward").onclick = () =>
    attempt("The reward", async () => {
      const duration = valueOf("task.reward_s");
      if (!duration) throw new Error("its length is set to 0");
      await control("event", { name: "reward", data: { duration_s: duration, free: true } });
    });
  byId("note-form").onsubmit = (event) => {
    event.preventDefault();
    const text = byId("note").value;
    document.activeElement.blur();
    attempt("Adding the note", async () => {
      await control("note", { text });
      if (byId("note").value === text) byId("note").value = "";
    });
  };
  byId("only-notes").onchange = showActivity;
}

export function showSettings() {
  const mayAct = Boolean(live.status) && live.mayAct;
  for (const id of ["reward", "add-note", "steer"]) byId(id).disabled = !mayAct;
  for (const field of fields) {
    const isTheProtocols = field.name === "task.assist" && Boolean(protocolAssists());
    field.disabled = !mayAct || isTheProtocols || (isBlind() && !field.name.startsWith("metadata."));
  }
  if (!live.status) return;
  for (const field of fields) {
    field.parentElement.hidden = !isOffered(field);
    if (field !== document.activeElement) field.value = valueOf(keyOf(field)) ?? "";
  }
  const { rewards } = live.status;
  setText(byId("rewards"), `${count(rewards)} reward${rewards === 1 ? "" : "s"}`);
}
