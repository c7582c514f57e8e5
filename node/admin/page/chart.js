// The line charts of latency and of the optimality gap, drawn as SVG from the points of `/history`.

import { html, svg } from "./dom.js";

const HEIGHT = 150;
const MARGIN = { left: 56, right: 16, top: 10, bottom: 22 };
const SPANS_S = [30, 60, 120, 300]; // the time axis is the shortest of these that holds all the points
const LONGEST_PAUSE_S = 5; // points that are further apart are not joined by a line

// A scale has the values to label (`ticks`), and maps a value to its `share` of the chart's height.
// This one runs from 0 to a round number at or above `largest`.
function linearScale(largest) {
  const unit = 10 ** Math.floor(Math.log10(largest || 1));
  const top = unit * [1, 2, 3, 4, 6, 8, 10].find((step) => step * unit >= largest);
  return { ticks: [0, top / 2, top], share: (value) => value / top };
}

// For the gap, which moves over several powers of ten. A value outside the scale is drawn at its edge.
export function logScale(largest) {
  const [low, high] = [-4, Math.min(2, Math.max(0, 2 * Math.ceil(Math.log10(largest) / 2)))];
  const ticks = [low, -2, 0, 2].filter((power) => power <= high).map((power) => 10 ** power);
  return { ticks, share: (value) => Math.min(1, Math.max(0, (Math.log10(value) - low) / (high - low))) };
}

// Draws one line for each of `keys`, the first on top. `format` labels the ticks, and `label` is for screen readers.
export function drawChart(history, { keys, width, format, label, scaleFor = linearScale }) {
  const values = history.flatMap((point) => keys.map((key) => point[key])).filter((value) => value != null);
  if (!values.length) return html("p", { class: "empty" }, "Nothing measured in the last minutes.");
  const scale = scaleFor(Math.max(...values));
  const span = SPANS_S.find((seconds) => seconds >= history[0].age_s) ?? SPANS_S.at(-1);
  const x = (age) => MARGIN.left + (width - MARGIN.left - MARGIN.right) * Math.max(0, 1 - age / span);
  const y = (value) => MARGIN.top + (HEIGHT - MARGIN.top - MARGIN.bottom) * (1 - scale.share(Math.max(0, value)));
  const path = (key) =>
    history
      .map((point, index) => {
        if (point[key] == null) return "";
        const before = history[index - 1];
        const joined = before?.[key] != null && before.age_s - point.age_s < LONGEST_PAUSE_S;
        return `${joined ? "L" : "M"}${x(point.age_s).toFixed(1)},${y(point[key]).toFixed(1)}${joined ? "" : "h0"}`;
      })
      .join("");
  const ages = span > 120 ? [300, 240, 180, 120, 60, 0] : [span, span / 2, 0];
  const ago = (age) => (age === 0 ? "now" : age % 60 ? `−${age} s` : `−${age / 60} min`);
  return svg(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": label },
    scale.ticks.map((tick) => [
      svg("line", { class: "grid", x1: MARGIN.left, x2: x(0), y1: y(tick), y2: y(tick) }),
      svg("text", { class: "tick end", x: MARGIN.left - 6, y: y(tick) }, format(tick)),
    ]),
    ages.map((age) => svg("text", { class: "tick", x: x(age), y: HEIGHT - 7 }, ago(age))),
    keys.map((key, index) => svg("path", { class: index ? "series second" : "series", d: path(key) })).reverse(),
  );
}
