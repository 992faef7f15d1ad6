// What the operator changes while the subject works, and the reward.

import { attempt } from "./activity.js";
import { byId, count, setText } from "./elements.js";
import { control, live } from "./link.js";

const fields = [...byId("settings").querySelectorAll("[name]")];

// The hold that is shown is the one of whatever drives the fingers.
const keyOf = ({ name }) => (name === "hold" ? `task.${live.status.source === "hand" ? "hand" : "decoder"}_hold_s` : name);

// A task client may have been started with other settings than the server.
function valueOf(key) {
  const { changed_settings: changed = {}, settings = {} } = live.status;
  return changed[key] ?? (key.startsWith("task.") ? live.trial?.settings?.[key] : null) ?? settings[key];
}

export function connectSettings() {
  for (const field of fields) {
    field.onchange = () => {
      const [key, value] = [keyOf(field), field.type === "number" ? field.valueAsNumber : field.value];
      attempt(`Setting ${key}`, async () => {
        await control("set", { settings: { [key]: value } });
        return `Set ${key} to ${value}`;
      });
    };
    field.onkeydown = ({ key }) => key === "Enter" && field.blur();
  }
  byId("reward").onclick = () =>
    attempt("The reward", async () => {
      const duration = valueOf("task.reward_s");
      if (!duration) throw new Error("its length is set to 0");
      await control("event", { name: "reward", data: { duration_s: duration, free: true } });
      return "Gave a free reward";
    });
}

export function showSettings() {
  const mayAct = Boolean(live.status) && live.mayAct;
  for (const field of [...fields, byId("reward")]) field.disabled = !mayAct;
  if (!live.status) return;
  for (const field of fields) if (field !== document.activeElement) field.value = valueOf(keyOf(field)) ?? "";
  const { rewards = 0 } = live.status;
  setText(byId("rewards"), `${count(rewards)} reward${rewards === 1 ? "" : "s"}`);
}
