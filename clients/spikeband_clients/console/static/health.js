// The row of figures under the banner.

import { byId, count, setText } from "./elements.js";
import { hasAlert, live, nameOf } from "./link.js";

const INPUT = { running: ["Running", "good"], waiting: ["Waiting", "warning"], stalled: ["Stalled", "alarm"] };

const duration = (us) => (us < 1000 ? `${Math.round(us)} µs` : `${(us / 1000).toFixed(1)} ms`);
const size = (bytes) => (bytes < 2 ** 30 ? `${Math.floor(bytes / 2 ** 20)} MB` : `${(bytes / 2 ** 30).toFixed(1)} GB`);

// Each tile's figure, detail and level.
function tiles(status) {
  const { latency_us: latency, missing_samples: missing } = status;
  const [state, stateLevel] = INPUT[status.state];
  const stream = status.streams.find(({ kind }) => kind !== "hand");
  const isLosing = hasAlert("recording");
  const assist = live.task?.assist > 0 ? `, assisted ${Math.round(100 * live.task.assist)}%` : "";
  const format = stream && status.channels ? `${count(status.channels)} channels at ${count(stream.rate_hz)} Hz` : "";
  const known = nameOf(status.source) === status.source ? `${+(1000 * status.bin_s).toFixed(2)} ms bins` : nameOf(status.source);
  const pace = status.frozen ? "frozen" : known;
  const blanked = status.blanked ? `, ${+(100 * status.blanked).toPrecision(2)}% blanked` : "";
  const folder = status.session.split(/[\\/]/).at(-1);
  return {
    input: [state + blanked, format, stateLevel],
    driver: [status.source === "hand" && !live.position ? "nothing yet" : status.source, pace + assist, status.frozen && "warning"],
    missing: [count(missing), `${count(status.rejected_blocks)} packets refused`, missing && "warning"],
    latency: latency ? [duration(latency.p50), `median; ${duration(latency.p99)} at 99%`] : [],
    recording: [isLosing ? "Losing data" : `${count(status.bins)} bins`, folder, isLosing && "alarm"],
    disk: [size(status.free_disk_bytes), "where the session is written", hasAlert("disk") && "warning"],
  };
}

export function showHealth() {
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
