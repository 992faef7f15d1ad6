// The page's connection to the console: the newest state in, control operations out.

const RETRY_MS = 500;
const SILENCE_MS = 3000; // the console answers at least twice a second
const STALE_MS = 1000;

export const token = new URLSearchParams(location.search).get("token") ?? "";

// The parts that the console sends, and what the page knows of the connection.
export const live = {
  status: null,
  position: null,
  task: null,
  trial: null,
  levels: null,
  blocks: null,
  layout: null,
  signal: null,
  history: null,
  names: null,
  tasks: null,
  plan: null,
  showsHand: true, // outlasts the task, so that no hand appears between two blocks of a cursor
  isFieldPotential: false,
  features: [], // outlasts the status, so that the scene stays the same while the server is away
  mayAct: false,
  isConnected: false,
  positionAt: -Infinity,
  trialAt: -Infinity,
};

// Calls `onNews` with the parts that changed, and reconnects for as long as the page is open.
export function follow(page, onNews) {
  const socket = new WebSocket(`ws://${location.host}/updates/${page}?token=${encodeURIComponent(token)}`);
  let watchdog = setTimeout(retry, SILENCE_MS);
  let messages = 0;

  function retry() {
    clearTimeout(watchdog);
    socket.onclose = socket.onmessage = null;
    socket.close();
    setTimeout(() => follow(page, onNews), RETRY_MS);
    const lost = { isConnected: false, status: null, task: null };
    Object.assign(live, lost);
    onNews(lost);
  }

  socket.onclose = retry;
  socket.onmessage = ({ data }) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(retry, SILENCE_MS);
    socket.send("next");
    const news = JSON.parse(data);
    messages += 1;
    if (news.status) Object.assign(live, { features: news.status.features, isFieldPotential: news.status.field_potential });
    if (news.position) live.positionAt = performance.now();
    // After the greeting comes the whole state, whose last trial may have ended long ago.
    if (news.trial && messages > 2) live.trialAt = performance.now();
    Object.assign(live, news, { isConnected: true });
    if (live.task?.scene) live.showsHand = false;
    else if (live.status?.progress?.block) live.showsHand = live.status.progress.shows_hand;
    else if (live.task?.target) live.showsHand = true;
    if (live.task?.block) live.hasThumb = live.task.has_thumb;
    onNews(news);
  };
}

export const isBiofeedback = () => live.task?.kind === "cursor" || live.isFieldPotential;

export const isCursor = () => !live.showsHand || isBiofeedback();
export const isBlind = () => Boolean(live.status?.progress?.blind);
export const hasAlert = (key) => Boolean(live.status?.alerts.some((alert) => alert.key === key));
export const nameOf = (source) => live.names?.[source] ?? source;

// Why no live position can be shown, as a headline and a detail; null if one can.
export function signalProblem() {
  const { status, position } = live;
  const headline = position || status?.state === "stalled" ? "Signal lost" : "Waiting for the signal";
  if (!live.isConnected) return [headline, "The console is not answering"];
  if (!status) return [headline, "The server is not answering"];
  if (status.state !== "running") return [headline, "No samples are arriving"];
  // Biofeedback begins with cues alone, before any decoder gives a position.
  if (!position) return live.task?.kind === "cursor" ? null : [headline, "No hand or decoder gives a position"];
  const isStale = performance.now() - live.positionAt > Math.max(STALE_MS, 3000 * status.bin_s);
  return isStale ? [headline, "No positions are arriving"] : null;
}

// One control operation. Resolves to the server's reply, or rejects with its reason.
export const control = (op, fields = {}) => post("control", JSON.stringify({ op, ...fields }));

export async function post(address, body, query = {}) {
  const response = await fetch(`/${address}?${new URLSearchParams({ token, ...query })}`, { method: "POST", body }).catch(() => {
    throw new Error("the console is not answering");
  });
  if (!response.ok) throw new Error(await response.text());
  const reply = await response.json();
  if (!reply.ok) throw new Error(reply.error);
  return reply;
}
