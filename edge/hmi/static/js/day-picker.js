// Chooses a day and keeps its data fresh. The day stands in the address, as in #schedule/2025-03-01.
import { h, show } from "./dom.js";
import { addDays, dateOf, sentence } from "./format.js";
import { historyEveryMs, poll } from "./poll.js";

export function dayPicker(view, { now, signal }, onData) {
  let chosen = location.hash.match(/\/(\d{4}-\d\d-\d\d)$/)?.[1] ?? null; // null follows today past midnight
  const today = () => dateOf(now().ts);
  const input = h("input", { type: "date", "aria-label": "Day", change: () => choose(input.value) });
  const step = (days, label, text) =>
    h("button", { "aria-label": label, click: () => choose(addDays(chosen ?? today(), days)) }, text);
  const [earlier, later] = [step(-1, "Earlier day", "‹"), step(1, "Later day", "›")];
  const failure = h("p", { class: "error", role: "alert" });

  function choose(date) {
    if (!date || date < input.min || date > input.max) return;
    chosen = date === today() ? null : date;
    history.replaceState(null, "", chosen ? `#${view}/${chosen}` : `#${view}`);
    refresh();
  }

  const refresh = poll({
    path: () => (chosen ? `${view}?date=${chosen}` : view),
    everyMs: () => historyEveryMs(now().site),
    signal,
    onError: (error) => show(failure, `Not up to date. ${sentence(error.message)}.`),
    onData(day) {
      // Setting any of these anew would disturb someone who is typing a date.
      const [min, max] = [day.first_date, addDays(today(), 1)];
      if (input.min !== min || input.max !== max) Object.assign(input, { min, max });
      if (input.dataset.date !== day.date) input.value = input.dataset.date = day.date;
      earlier.ariaDisabled = String(day.date <= min);
      later.ariaDisabled = String(day.date >= max);
      show(failure);
      onData(day);
    },
  });

  const buttons = [earlier, input, later, h("button", { click: () => choose(today()) }, "Today")];
  return h("div", { class: "row" }, h("div", { class: "row days" }, buttons), failure);
}
