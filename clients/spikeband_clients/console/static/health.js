// The alarm banner and the row of figures under it.

import { byId, count, setText } from "./elements.js";
import { live } from "./link.js";

const TITLE = document.title;
const INPUT = { running: ["Running", "good"], waiting: ["Waiting", "warning"], stalled: ["Stalled", "alarm"] };

const duration = (us) => (us < 1000 ? `${Math.round(us)} µs` : `${(us / 1000).toFixed(1)} ms`);
const size = (bytes) => (bytes < 2 ** 30 ? `${Math.floor(bytes / 2 ** 20)} MB` : `${(bytes / 2 ** 30).toFixed(1)} GB`);

function conditions() {
  const { status } = live;
  if (!live.isConnected) return [["the console is not answering; this page keeps trying"], []];
  if (!status) return [["the server is not answering"], []];
  const warnings = [...status.warnings];
  if (status.frozen) warnings.unshift("the output is frozen");
  if (status.state === "waiting") warnings.push("no samples have arrived yet");
  if (!live.mayAct) warnings.push("view only: to act, open the address that the console printed");
  return [status.alarms, warnings];
}

// Each tile's figure, detail and level.
function tiles(status) {
  const { latency_us: latency, missing_samples: missing, alerts } = status;
  const [state, stateLevel] = INPUT[status.state];
  const stream = status.streams.find(({ kind }) => kind !== "hand");
  const has = (key) => alerts.some((alert) => alert.key === key);
  const isLosing = has("recording");
  const assist = live.task?.assist > 0 ? `, assisted ${Math.round(100 * live.task.assist)}%` : "";
  const format = stream && status.channels ? `${count(status.channels)} channels at ${count(stream.rate_hz)} Hz` : "";
  const pace = status.frozen ? "frozen" : `${+(1000 * status.bin_s).toFixed(2)} ms bins`;
  const folder = status.session.split(/[\\/]/).at(-1);
  return {
    input: [state, format, stateLevel],
    driver: [status.source === "hand" && !live.position ? "nothing yet" : status.source, pace + assist, status.frozen && "warning"],
    missing: [count(missing), `${count(status.rejected_blocks)} packets refused`, missing && "warning"],
    latency: latency ? [duration(latency.p50), `median; ${duration(latency.p99)} at 99%`] : [],
    recording: [isLosing ? "Losing data" : `${count(status.bins)} bins`, folder, isLosing && "alarm"],
    disk: [size(status.free_disk_bytes), "where the session is written", has("disk") && "warning"],
  };
}

export function showHealth() {
  const [alarms, warnings] = conditions();
  const level = alarms.length ? "alarm" : warnings.length ? "warning" : "good";
  byId("banner").dataset.level = level;
  setText(byId("alarms"), alarms.map((alarm) => `ALARM: ${alarm}`).join("\n"));
  setText(byId("warnings"), level === "good" ? "✓ No alarms" : warnings.map((each) => `Warning: ${each}`).join("\n"));
  document.title = alarms.length ? `ALARM · ${TITLE}` : TITLE;
  if (live.status) byId("simulated").hidden = !live.status.simulated;

  const shown = live.status ? tiles(live.status) : { input: ["No server", "", "alarm"] };
  for (const tile of byId("health").children) {
    const [figure = "–", detail = "", tileLevel] = shown[tile.id] ?? [];
    setText(tile.querySelector("b"), figure);
    setText(tile.querySelector("small"), detail);
    tile.title = `${figure} ${detail}`; // either may be cut short
    tile.dataset.level = tileLevel || "";
  }
}
