// The last seconds of positions and targets, by the sample clock.

export const HISTORY_S = 20;
const LONGEST_SKIP_S = 2;

export const history = [];

export function remember({ t, seq, bin, epoch, position }, task) {
  const last = history.at(-1);
  if (last && t === last.t && epoch === last.epoch) return;
  if (last && (t < last.t || epoch !== last.epoch || position.length !== last.position.length)) history.length = 0;
  const target = task?.target?.length === position.length ? task.target : null;
  // A line bridges the few updates that this page skipped, but never bins that were not published.
  const followsGap = !last || bin - last.bin > seq - last.seq || t - last.t > LONGEST_SKIP_S;
  history.push({ t, seq, bin, epoch, position, target, radius: task?.radius, followsGap });
  history.splice(0, history.findIndex((shown) => t - shown.t <= HISTORY_S));
}
