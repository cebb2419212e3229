// The day-ahead plan beside the current plan and what happened, over the prices.
import { DayChart } from "../chart.js";
import { dayPicker } from "../day-picker.js";
import { h, show } from "../dom.js";
import { dayOf, kw, percent, price, timeOf } from "../format.js";

const QUANTITIES = [
  { key: "grid_kw", title: "Grid", unit: "kW, import is positive" },
  { key: "battery_kw", title: "Battery", unit: "kW, discharge is positive" },
  { key: "net_load_kw", title: "Net load", unit: "kW, loads minus PV" },
  { key: "soc", title: "State of charge", unit: "of all capacity", format: percent, tick: percent, range: [0, 1] },
];

export function scheduleView(context) {
  const { timezone, currency } = context.now().site;
  const common = { timezone, signal: context.signal };
  const asPrice = (value) => price(value, currency);
  const charts = QUANTITIES.map((quantity) => {
    const shape = quantity.key === "soc" ? { atEnd: true } : { stepped: true };
    const lines = [
      { label: "Price", colour: "price", stepped: true, behind: true, format: asPrice },
      { label: "Day-ahead", colour: "ahead", ...shape },
      { label: "Current plan", colour: "plan", dashed: true, ...shape },
      { label: "Actual", colour: "actual", width: 1.5, ...shape },
    ];
    return new DayChart({ format: kw, lines, ...common, ...quantity });
  });
  const lines = [
    { label: "Import", colour: "price", stepped: true, area: true },
    { label: "Export", colour: "pv", stepped: true, dashed: true },
  ];
  const prices = new DayChart({ title: "Prices", unit: `${currency}/kWh`, lines, format: asPrice, height: 140, ...common });
  const made = h("p", { class: "muted" });

  const picker = dayPicker("schedule", context, (day) => {
    const { ts } = context.now();
    QUANTITIES.forEach(({ key }, n) =>
      charts[n].draw(day, [day.import_price, day.day_ahead?.[key], day.plan?.[key], day.actual[key]], ts),
    );
    prices.draw(day, [day.import_price, day.export_price], ts);
    const when = (plan) => (plan ? `made ${dayOf(plan.made)}, ${timeOf(plan.made)}` : "none");
    show(made, `Day-ahead plan: ${when(day.day_ahead)} · Current plan: ${when(day.plan)}`);
  });

  return h(
    "div",
    { class: "stack" },
    h("div", { class: "row spread" }, picker, made),
    h("div", { class: "pair" }, charts.map((chart) => chart.element)),
    prices.element,
  );
}
