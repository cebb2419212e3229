// A chart of one day on uPlot, with a legend, a readout, and a cursor that the arrow keys move.
import { h, show } from "./dom.js";
import { secondsOf, wallClock } from "./format.js";

const STEPS = uPlot.paths.stepped({ align: 1 });
const KEYS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -12, PageDown: 12, Home: -Infinity, End: Infinity };
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/**
 * Each of `lines` has a `label` and a `colour`, and may be `dashed`, `stepped`, an `area`, have a `band`,
 * hold values `atEnd` of their slots, or lie `behind` the others on a scale and `format` of its own.
 */
export class DayChart {
  #lines; #options; #plot; #day; #nowS; #clock;
  #edges = [];
  #times = [];
  #columns = new Map(); // by line: the index of its first column in uPlot's data
  #frame = h("div", { class: "plot", tabindex: 0, role: "group" });
  #tip = h("div", { class: "tip" });
  #empty = h("p", { class: "empty muted" }, "Loading");

  constructor({ title, unit, lines, timezone, signal, ...options }) {
    this.#lines = lines;
    this.#options = { height: 210, ...options };
    this.#clock = wallClock(timezone);
    this.#frame.ariaLabel = `${title}. The arrow keys read its values.`;
    this.#frame.style.height = `${this.#options.height}px`;
    this.#frame.append(this.#empty, this.#tip);
    this.#frame.addEventListener("keydown", (event) => this.#onKey(event));
    this.#frame.addEventListener("blur", () => this.#moveCursor(null));
    const heading = h("h2", {}, title, " ", h("span", { class: "muted" }, unit));
    const legend = h("div", { class: "row legend" }, lines.length > 1 && lines.map((line) => this.#toggle(line)));
    const head = h("div", { class: "row spread" }, heading, legend);
    this.element = h("section", { class: "card", "aria-label": title }, head, this.#frame);

    const resizing = new ResizeObserver(() => this.#plot?.setSize(this.#size()));
    resizing.observe(this.#frame);
    addEventListener("themechange", () => this.#plot?.redraw(), { signal });
    signal.addEventListener("abort", () => (resizing.disconnect(), this.#plot?.destroy()));
  }

  /** `values` has an array for each line, or [expected, low, high] for one with a band; null for none. */
  draw(day, values, nowIso) {
    if (day.start !== this.#day) {
      this.#day = day.start;
      this.#edges = Array.from({ length: day.steps + 1 }, (_, n) => secondsOf(day.start) + n * day.step_seconds);
      this.#times = this.#edges.map(this.#clock);
    }
    this.#nowS = secondsOf(nowIso);
    // A power holds from its slot's start; a state of charge is the one at its end.
    const onEdges = (slots, atEnd) => {
      if (!slots) return this.#edges.map(() => null);
      return atEnd ? [null, ...slots] : [...slots, slots.at(-1)];
    };
    const columnsOf = (line, n) => (line.band ? values[n] : [values[n]]).map((slots) => onEdges(slots, line.atEnd));
    const data = [this.#edges, ...this.#lines.flatMap(columnsOf)];
    if (this.#plot) this.#plot.setData(data);
    else this.#plot = new uPlot(this.#configuration(), data, this.#frame);
    const known = (line) => !line.behind && data[this.#columns.get(line)].some((value) => value != null);
    show(this.#empty, this.#lines.some(known) ? null : "Nothing is recorded for this day");
  }

  #size = () => ({ width: this.#frame.clientWidth, height: this.#options.height });

  #configuration() {
    const series = [{}];
    const bands = [];
    for (const line of this.#lines) {
      const tint = (alpha) => () => colour(line.colour) + alpha;
      const common = { points: { show: false }, show: !line.off, ...(line.stepped && { paths: STEPS }) };
      this.#columns.set(line, series.length);
      series.push({
        ...common,
        scale: line.behind ? "behind" : "y",
        stroke: tint(line.behind ? "00" : ""),
        width: line.behind ? 0 : (line.width ?? 1.75),
        dash: line.dashed ? [4 * devicePixelRatio, 3 * devicePixelRatio] : undefined,
        fill: line.area ? tint("2a") : line.behind ? tint("1c") : undefined,
      });
      if (line.band) {
        bands.push({ series: [series.length + 1, series.length], fill: tint("26") });
        series.push({ ...common, width: 0, stroke: tint("00") }, { ...common, width: 0, stroke: tint("00") });
      }
    }
    const axis = {
      font: "12px system-ui, sans-serif",
      stroke: () => colour("muted"),
      grid: { stroke: () => colour("line") + "99", width: 1 },
      ticks: { show: false },
    };
    const throughZero = (_, low, high) =>
      low || high ? uPlot.rangeNum(Math.min(low, 0), Math.max(high, 0), 0.08, true) : [0, 1];
    const { range, tick } = this.#options;
    return {
      ...this.#size(),
      series,
      bands,
      padding: [8, 18, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
      scales: { x: { time: false }, y: { range: range ?? throughZero }, behind: { range: throughZero } },
      axes: [
        { ...axis, size: 26, splits: (plot) => this.#hours(plot), values: (_, splits) => splits.map(this.#clock) },
        { ...axis, size: 48, space: 26, ...(tick && { values: (_, splits) => splits.map(tick) }) },
      ],
      hooks: { setCursor: [(plot) => this.#read(plot)], draw: [(plot) => this.#markNow(plot)] },
    };
  }

  #hours(plot) {
    const every = plot.width > 900 ? 2 : plot.width > 480 ? 3 : 6;
    return this.#edges.filter((_, n) => this.#times[n].endsWith(":00") && parseInt(this.#times[n], 10) % every === 0);
  }

  #markNow(plot) {
    if (this.#nowS < this.#edges[0] || this.#nowS > this.#edges.at(-1)) return;
    const { ctx, bbox } = plot;
    ctx.save();
    ctx.fillStyle = colour("accent");
    const x = Math.round(plot.valToPos(this.#nowS, "x", true));
    ctx.fillRect(x, bbox.top, devicePixelRatio, bbox.height);
    ctx.beginPath();
    ctx.arc(x + devicePixelRatio / 2, bbox.top, 3 * devicePixelRatio, 0, 2 * Math.PI);
    ctx.fill();
    ctx.restore();
  }

  #read(plot) {
    const { idx, left } = plot.cursor;
    if (idx == null) return show(this.#tip);
    const rows = this.#lines.map((line) => {
      const [value, low, high] = [0, 1, 2].map((part) => plot.data[this.#columns.get(line) + part]?.[idx]);
      if (line.off || value == null) return null;
      const format = line.format ?? this.#options.format;
      const band = line.band && high > low && h("div", { class: "muted number" }, `${format(low)} to ${format(high)}`);
      return [h("div", {}, swatch(line), line.label, " ", h("b", {}, format(value))), band];
    });
    show(this.#tip, h("strong", {}, this.#times[idx]), rows);
    const x = plot.over.offsetLeft + left;
    const fits = x + 12 + this.#tip.offsetWidth < this.#frame.clientWidth;
    this.#tip.style.left = `${fits ? x + 12 : Math.max(0, x - 12 - this.#tip.offsetWidth)}px`;
  }

  #onKey(event) {
    if (event.key === "Escape") this.#moveCursor(null);
    if (!(event.key in KEYS) || !this.#plot) return;
    event.preventDefault();
    const from = this.#plot.cursor.idx ?? this.#plot.valToIdx(this.#nowS);
    this.#moveCursor(Math.min(Math.max(from + KEYS[event.key], 0), this.#edges.length - 1));
  }

  #moveCursor(index) {
    this.#tip.ariaLive = index == null ? null : "polite";
    this.#plot?.setCursor({ left: index == null ? -10 : this.#plot.valToPos(this.#edges[index], "x"), top: 1 });
  }

  #toggle(line) {
    const click = () => {
      line.off = !line.off;
      button.ariaPressed = String(!line.off);
      for (const part of line.band ? [0, 1, 2] : [0]) {
        this.#plot?.setSeries(this.#columns.get(line) + part, { show: !line.off });
      }
    };
    const button = h("button", { class: "quiet", "aria-pressed": String(!line.off), click }, swatch(line), line.label);
    return button;
  }
}

function swatch({ colour: name, dashed, behind }) {
  const kind = dashed ? "dashed" : behind ? "area" : "";
  return h("span", { class: `swatch ${kind}`, style: { color: `var(--${name})` } });
}
