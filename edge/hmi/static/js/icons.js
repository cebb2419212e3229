// Line icons on a grid of 24.
import { svg } from "./dom.js";

const RING = "M12 2.5a9.5 9.5 0 1 0 0 19 9.5 9.5 0 0 0 0-19z";
export const PATHS = {
  ok: `${RING}M7.5 12.5l3 3 6-6.5`,
  info: `${RING}M12 11v6M12 7.4v.2`,
  neutral: `${RING}M12 7v5l3 2`,
  warn: "M12 3.5l9.5 17h-19zM12 10v4.5M12 17.4v.2",
  bad: `${RING}M8.5 8.5l7 7M15.5 8.5l-7 7`,
  grid: "M7 22l5-20 5 20M5 7h14M3.5 12h17M9.5 12l6.3 6M14.5 12l-6.3 6",
  pv: "M12 8a4 4 0 1 0 0 8 4 4 0 0 0 0-8zM12 2v2.5M12 19.5V22M2 12h2.5M19.5 12H22M5 5l1.7 1.7M17.3 17.3L19 19M5 19l1.7-1.7M17.3 6.7L19 5",
  battery: "M2.5 7h17v10h-17zM22 10.5v3M6.5 10v4M10.5 10v4",
  load: "M5 21V3h10v18M15 9h5v12M2.5 21h19M8.5 7h3M8.5 11h3M8.5 15h3",
  moon: "M20 14.5A8.5 8.5 0 0 1 9.5 4 8.5 8.5 0 1 0 20 14.5z",
};

export const icon = (name) =>
  svg("svg", { viewBox: "0 0 24 24", class: "icon", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
