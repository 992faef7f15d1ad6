// The list of what the operator did, and how each action ended.

import { byId, element } from "./elements.js";

const KEPT = 100;

export function tell(text, className = "") {
  const list = byId("activity");
  const time = element("time", {}, new Date().toLocaleTimeString("en-GB"));
  list.prepend(element("li", { className }, time, text));
  list.children[KEPT]?.remove();
  list.scrollTop = 0;
}

// Runs `action`, and lists the text that it returns or the reason that it failed.
export async function attempt(what, action) {
  try {
    tell(await action());
  } catch (error) {
    tell(`${what} failed: ${error.message}`, "failed");
  }
}
