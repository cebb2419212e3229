// Draws each <figure class=chart> from the JSON inside it.
(() => {
  const root = document.documentElement;
  const timeZone = root.dataset.timezone;
  const colour = (name) => () => getComputedStyle(root).getPropertyValue(`--${name}`).trim();
  const number = new Intl.NumberFormat("en", { maximumFractionDigits: 4 }).format;
  const moment = new Intl.DateTimeFormat("sv", { timeZone, dateStyle: "short", timeStyle: "short" }).format;
  const DAY = 86400;
  // By the seconds between ticks: the usual label, then those for a new year, month and day.
  const TIME_TICKS = [
    [365 * DAY, "{YYYY}", null, null, null, null, null, null, 1],
    [28 * DAY, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
    [DAY, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
    [0, "{HH}:{mm}", "\n{D} {MMM}", null, "\n{D} {MMM}", null, null, null, 1],
  ];
  const axis = { stroke: colour("muted"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false } };

  function draw(figure) {
    const { unit, xLabel, group, height, lines, data } = JSON.parse(figure.firstChild.textContent);
    const time = xLabel === null;
    const shown = (format) => (_, value) => (value == null ? "–" : format(value));
    const options = {
      width: figure.clientWidth,
      height,
      tzDate: (ts) => uPlot.tzDate(new Date(ts * 1000), timeZone),
      cursor: group ? { sync: { key: group } } : {},
      scales: { x: { time }, y: unit === "%" ? { range: [0, 100] } : {} },
      axes: [
        { ...axis, ...(time ? { values: TIME_TICKS, space: 60, gap: 10 } : { label: xLabel, size: 30 }) },
        { ...axis, label: unit, size: 64, values: (_, ticks) => ticks.map(number) },
      ],
      series: [
        { label: xLabel ?? "time", value: shown(time ? (ts) => moment(ts * 1000) : number) },
        ...lines.map((line) => ({
          label: line.label,
          stroke: colour(line.colour),
          width: data[0].length > 2000 ? 1 : 1.75,
          value: shown(number),
          points: { show: !time },
          ...(time && { paths: uPlot.paths.stepped({ align: 1 }) }),
        })),
      ],
    };
    const plot = new uPlot(options, data, figure);
    new ResizeObserver(() => plot.setSize({ width: figure.clientWidth, height })).observe(figure);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw());
  }

  document.querySelectorAll("figure.chart").forEach(draw);
})();
