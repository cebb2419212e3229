// This month's saving and peak.
import { card, facts, h, numberTable, show } from "../dom.js";
import { dayOf, duration, fixed, kw, money, sentence } from "../format.js";
import { historyEveryMs, poll } from "../poll.js";

export function monthCards({ now, onNow, signal }) {
  const [saving, peak, parts] = [0, 1, 2].map(() => h("div", { class: "tight" }));
  const details = h("details", { hidden: true }, h("summary", {}, "The bill by component"), parts);
  let month = null;

  function onData(data) {
    month = data;
    details.hidden = month.saving == null;
    show(saving, month.saving == null ? unknown(month.problem) : savingParts(month));
    show(parts, month.saving != null && components(month));
    show(peak, peakParts(now(), month));
  }

  const onError = (error) => error.status && onData({ saving: null, problem: error.message });
  show(saving, unknown("loading"));
  poll({ path: "saving", everyMs: historyEveryMs(now().site), signal, onData, onError });
  onNow((data) => show(peak, peakParts(data, month)));
  return h("div", { class: "stack" }, card("Saved this month", saving, details), card("Peak this month", peak));
}

const unknown = (why) => [h("p", { class: "big" }, "–"), h("p", { class: "muted" }, `${sentence(why)}.`)];

function savingParts({ saving, currency, from, with_battery: actual, without_battery: bare }) {
  return [
    h("p", { class: saving > 0 ? "big gain" : "big" }, money(saving, currency)),
    facts([[`Bill since ${dayOf(from)}`, money(actual.cost, currency)], ["Without the battery", money(bare.cost, currency)]]),
    saving < 0 && h("p", { class: "muted" }, "Stored energy counts as a cost until it is used."),
  ];
}

function components({ currency, measured_hours: hours, with_battery: actual, without_battery: bare }) {
  const rows = Object.entries(actual.components).map(([name, cost]) => [
    sentence(name), fixed(cost, 2), fixed(bare.components[name] ?? 0, 2),
  ]);
  const note = `Over the ${duration(hours * 3600)} that were measured. Monthly charges count in full.`;
  return [numberTable([currency, "Bill", "No battery"], rows), h("p", { class: "muted" }, note)];
}

function peakParts({ peaks, site }, month) {
  const known = [month?.with_battery?.peak_kw, ...peaks.map((peak) => peak.peak_kw)].filter((value) => value != null);
  if (!known.length) return unknown("no meter interval has ended yet");
  const highestKw = Math.max(...known);
  // A charge is listed only where it is billed on something other than the figure above.
  const others = peaks.filter((peak) => peak.billed_kw > peak.free_kw && Math.abs(peak.billed_kw - highestKw) > 0.02 * highestKw);
  return [
    h("p", { class: "big" }, kw(highestKw)),
    facts([
      ...(month?.without_battery ? [["Without the battery", kw(month.without_battery.peak_kw)]] : []),
      ...others.map((peak) => [`Billed for ${peak.name}`, kw(peak.billed_kw)]),
      ["Contracted", kw(site.contracted_kw)],
    ]),
  ];
}
