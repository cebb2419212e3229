// The diagram of power between grid, PV, battery and loads.
import { show, svg } from "../dom.js";
import { kw, percent } from "../format.js";
import { PATHS } from "../icons.js";

const BUS = { x: 180, y: 158 };
const RADIUS = 26;
// `textY` is the value's baseline; the caption goes beneath it.
const NODES = {
  grid: { x: 54, y: 158, textX: 54, textY: 207 },
  pv: { x: 180, y: 32, textX: 268, textY: 30 },
  load: { x: 306, y: 158, textX: 306, textY: 207 },
  battery: { x: 180, y: 284, textX: 278, textY: 282 },
};

/** Below this, a battery or meter reads as idle. */
export const restingKw = ({ batteries }) =>
  0.005 * batteries.reduce((sum, unit) => sum + Math.max(unit.max_charge_kw, unit.max_discharge_kw), 0);

export function flowDiagram() {
  const element = svg("svg", { class: "flow", viewBox: "0 0 360 316", role: "img" });

  function update(now) {
    const resting = restingKw(now);
    const way = (powerKw, inward, outward) => (Math.abs(powerKw) <= resting ? "" : powerKw > 0 ? inward : outward);
    const flows = [
      ["grid", now.grid_kw, now.connected === false ? "Grid is down" : `Grid${way(now.grid_kw, " import", " export")}`],
      ["pv", now.pv_kw, now.pv_limit_kw == null ? "PV" : `PV, limit ${kw(now.pv_limit_kw)}`],
      ["battery", now.battery_kw, `Battery${now.battery_kw == null ? "" : `, ${percent(pooledSoc(now))}`}`],
      ["load", now.load_kw == null ? null : -now.load_kw, "Loads"],
    ].filter(([name, powerKw]) => name !== "pv" || now.site.pv_rated_kw > 0 || powerKw);
    const largestKw = Math.max(...flows.map(([, powerKw]) => Math.abs(powerKw)));
    element.ariaLabel = flows.map(([, powerKw, caption]) => `${caption}: ${reading(powerKw)}`).join("; ");
    const nodes = flows.map(([name, powerKw, caption]) => node(name, powerKw, caption, largestKw, resting));
    show(element, nodes, svg("circle", { class: "bus", cx: BUS.x, cy: BUS.y, r: 7 }));
  }

  return { element, update };
}

const reading = (powerKw) => (powerKw == null ? "No data" : kw(Math.abs(powerKw)));

function pooledSoc({ batteries }) {
  const total = (part) => batteries.reduce((sum, unit) => sum + part(unit), 0);
  return total((unit) => unit.soc * unit.capacity_kwh) / total((unit) => unit.capacity_kwh);
}

/** `inwardKw` is positive towards the bus. */
function node(name, inwardKw, caption, largestKw, resting) {
  const { x, y, textX, textY } = NODES[name];
  const [dx, dy] = [Math.sign(BUS.x - x), Math.sign(BUS.y - y)];
  const [fromX, fromY] = [x + dx * RADIUS, y + dy * RADIUS];
  const degrees = (Math.atan2(dy, dx) * 180) / Math.PI + (inwardKw < 0 ? 180 : 0);
  const state = inwardKw == null ? "unknown" : Math.abs(inwardKw) > resting ? "flowing" : "";
  const group = svg(
    "g",
    { "data-node": name, class: state },
    svg("path", { class: "wire", d: `M${fromX} ${fromY}L${BUS.x} ${BUS.y}` }),
    svg("path", {
      class: "arrow",
      d: "M10 0l-18 10v-20z",
      transform: `translate(${(fromX + BUS.x) / 2} ${(fromY + BUS.y) / 2}) rotate(${degrees})`,
    }),
    svg("circle", { class: "disc", cx: x, cy: y, r: RADIUS }),
    svg("path", { class: "icon", d: PATHS[name], transform: `translate(${x - 15} ${y - 15}) scale(1.25)` }),
    svg("text", { x: textX, y: textY }, reading(inwardKw)),
    svg("text", { x: textX, y: textY + 18, class: "caption" }, caption),
  );
  group.style.setProperty("--width", (2 + (6 * Math.abs(inwardKw)) / (largestKw || 1)).toFixed(1));
  return group;
}
