// Esc freezes the output from either page. The wish stands, also over a reload, until the server has confirmed it.

import { post } from "./link.js";

const RETRY_MS = 200;
const KEY = "freezeWanted";
let isSending = false;
let onChange = () => {};

// When the freeze that is still unconfirmed was asked for; null if there is none.
export const waitingSince = () => Number(sessionStorage.getItem(KEY)) || null;

export function freeze() {
  if (!waitingSince()) sessionStorage.setItem(KEY, Date.now());
  onChange();
  retry();
}

// Also call it on news from the console, since a hidden tab's timers are slow.
export async function retry() {
  if (isSending || !waitingSince()) return;
  isSending = true;
  try {
    await post("freeze");
    sessionStorage.removeItem(KEY);
  } catch {
    setTimeout(retry, RETRY_MS);
  }
  isSending = false;
  onChange();
}

export function connectFreeze(listener) {
  onChange = listener;
  // An open drop-down list keeps the key's press to itself, and lets only its release through.
  let isDown = false;
  addEventListener("keydown", (event) => {
    if (event.key !== "Escape") return;
    if (!event.repeat) freeze();
    isDown = true;
  }, true);
  addEventListener("keyup", (event) => {
    if (event.key !== "Escape") return;
    if (!isDown) freeze();
    isDown = false;
  }, true);
  // Full screen keeps both, and ends.
  addEventListener("fullscreenchange", () => document.fullscreenElement || freeze());
  retry();
}
