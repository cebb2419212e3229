// Keeps one resource fresh: one request at a time, and none while the tab is hidden.
import { get } from "./api.js";

const RETRY_MS = 2000;

/** `path` and `everyMs` may be functions. Returns a function that asks again at once. */
export function poll({ path, everyMs, signal, onData, onError }) {
  const valueOf = (option) => (typeof option === "function" ? option() : option);
  let timer;
  let latest = 0;

  async function refresh() {
    clearTimeout(timer);
    if (signal?.aborted || (document.hidden && latest)) return;
    const mine = ++latest;
    const { data, error } = await get(valueOf(path)).then((data) => ({ data }), (error) => ({ error }));
    if (mine !== latest || signal?.aborted) return;
    try {
      if (error) onError?.(error);
      else onData(data);
    } finally {
      if (mine === latest) timer = setTimeout(refresh, error ? RETRY_MS : valueOf(everyMs));
    }
  }

  document.addEventListener("visibilitychange", refresh, { signal });
  refresh();
  return refresh;
}

/** History moves on every 5 minutes of the agent's clock, which the demo speeds up. */
export const historyEveryMs = (site) => Math.max(2000, 30000 / site.speed);
