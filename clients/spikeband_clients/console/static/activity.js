// The session's history, with the newest first, and among it whatever this page asked for in vain.

import { byId, element } from "./elements.js";
import { live } from "./link.js";

const failures = [];

function item({ unix_s: time, kind, text }) {
  const clock = new Date(1000 * time).toLocaleTimeString("en-GB");
  return element("li", { className: kind }, element("time", {}, clock), text);
}

export function showActivity() {
  const entries = [...(live.history ?? []), ...failures].sort((a, b) => a.unix_s - b.unix_s);
  const wanted = byId("only-notes").checked ? entries.filter(({ kind }) => kind === "note" || kind === "failed") : entries;
  const list = document.createDocumentFragment();
  for (const entry of wanted) list.prepend(item(entry));
  byId("activity").replaceChildren(list);
}

export function tellFailure(what, error) {
  failures.push({ unix_s: Date.now() / 1000, kind: "failed", text: `${what} failed: ${error.message}` });
  showActivity();
  byId("activity").scrollTop = 0;
}

// What succeeds comes back in the session's history.
export async function attempt(what, action) {
  try {
    await action();
  } catch (error) {
    tellFailure(what, error);
  }
}
