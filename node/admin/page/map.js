// The map, in SVG. Each site is a dial that shows its utilisation, at the position that layout.js gives it. Each flow
// (the requests that one site plans to relay to another) is an arrow, whose thickness follows its rate.

import { classes, svg } from "./dom.js";
import { number, percent, points, price, shorten } from "./format.js";
import { layOut } from "./layout.js";

// The estimated width of a letter and height of a line, by which labels are placed without measuring them.
const LETTER_PX = 7;
const LINE_PX = 14;
const BEND = 0.16; // how far an arrow's control point lies to the side, as a share of the arrow's length
const MOST_BEND_PX = 60; // so that a long arrow stays inside the frame
const SMALLEST_DIAL_WITH_FIGURE_PX = 11;

// The map's size, the dials' radius and the spacing between them, in pixels, for this number of sites.
function frameFor(count, many, width) {
  const height = many ? 560 : 340;
  const room = Math.sqrt((width * height) / count);
  const radius = Math.max(5, Math.min(many ? 13 : 25, room / 6.5));
  const spacing = Math.min(room * 0.62, many ? 64 : 125);
  return { width, height, radius, spacing, marginX: radius + 36, marginY: radius + (many ? 18 : 34) };
}

function towards(from, to, distance) {
  const share = distance / (Math.hypot(to.x - from.x, to.y - from.y) || 1);
  return { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
}

const at = ({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`;

// A quadratic Bézier curve between two dials: its `line`, its `head`, and the `spots` at which its label could go.
function arrow(from, to, radius, thickness) {
  // Bent to one side, so that the two directions of a pair never cover each other.
  const bow = Math.min(BEND, MOST_BEND_PX / Math.hypot(to.x - from.x, to.y - from.y));
  const bend = { x: (from.x + to.x) / 2 + (to.y - from.y) * bow, y: (from.y + to.y) / 2 - (to.x - from.x) * bow };
  const start = towards(from, bend, radius + 3);
  const tip = towards(to, bend, radius + 4);
  const neck = towards(to, bend, radius + 10 + thickness);
  const wing = (side) => ({ x: neck.x + (tip.y - neck.y) * side, y: neck.y - (tip.x - neck.x) * side });
  const along = (t) => {
    const mix = (axis) => (1 - t) ** 2 * start[axis] + 2 * t * (1 - t) * bend[axis] + t ** 2 * neck[axis];
    return { x: mix("x"), y: mix("y") };
  };
  const beside = (side, t) => {
    const { x, y } = along(t);
    const [dx, dy] = [(to.y - from.y) * side, (from.x - to.x) * side].map((d) => d / Math.hypot(to.x - from.x, to.y - from.y));
    return { x: x + dx * (thickness / 2 + 2.6 * LETTER_PX), y: y + dy * (thickness / 2 + 0.7 * LINE_PX) };
  };
  return {
    line: `M${at(start)} Q${at(bend)} ${at(neck)}`,
    head: [tip, wing(0.62), wing(-0.62)].map(at).join(" "),
    spots: [1, -1].flatMap((side) => [0.5, 0.3, 0.7].map((t) => beside(side, t))),
  };
}

// Returns `claim`, which reserves a box for a label at the first of `centres` where it covers no dial or earlier label.
// If there is no such centre it returns undefined, and the label is left to the tooltips.
function labelPlacer(places, { width, height, radius }) {
  const taken = [...places.values()].map(({ x, y }) => ({ x, y, halfWidth: radius + 1, halfHeight: radius + 1 }));
  return (centres, halfWidth, halfHeight) => {
    const free = centres.find(
      ({ x, y }) =>
        Math.min(x, width - x) >= halfWidth &&
        Math.min(y, height - y) >= halfHeight &&
        taken.every(
          (box) => Math.abs(box.x - x) >= box.halfWidth + halfWidth || Math.abs(box.y - y) >= box.halfHeight + halfHeight,
        ),
    );
    if (free) taken.push({ ...free, halfWidth, halfHeight });
    return free;
  };
}

// The text beside a dial. It prefers a side that does not face any of `partners`, to which the site's arrows run.
function caption(site, { x, y }, partners, { radius, spacing }, detailed, claim) {
  const lines = [shorten(site.name, detailed ? Math.floor(spacing / 6) : 16)];
  if (detailed) lines.push(site.condition === "alive" ? `price ${price(site.price_ms)}` : site.condition);
  const halfWidth = (Math.max(...lines.map((line) => line.length)) * (detailed ? LETTER_PX : LETTER_PX - 1)) / 2;
  const halfHeight = (lines.length * LINE_PX) / 2;
  const [dx, dy] = [radius + 5 + halfWidth, radius + 4 + halfHeight];
  const sides = [[0, dy], [0, -dy], [dx, 0], [-dx, 0], [dx / 2, dy], [-dx / 2, dy], [dx / 2, -dy], [-dx / 2, -dy]];
  const facing = (side, place) => Math.cos(Math.atan2(side[1], side[0]) - Math.atan2(place.y - y, place.x - x)) > 0.6;
  const crossed = (side) => partners.some((place) => facing(side, place));
  sides.sort((one, other) => crossed(one) - crossed(other));
  const centre = claim(sides.map(([right, down]) => ({ x: x + right, y: y + down })), halfWidth, halfHeight);
  return (centre ? lines : []).map((line, index) =>
    svg("text", { class: index ? "detail" : "label", x: centre.x, y: centre.y - halfHeight + (index + 0.5) * LINE_PX }, line),
  );
}

// A ring that is filled as far as the site's utilisation, with that figure inside if there is room.
function dial(site, { x, y }, radius) {
  const ring = { cx: x, cy: y, r: radius * 0.9, "stroke-width": Math.max(3, radius / 5) };
  const used = site.up ? Math.min(site.use ?? 0, 1) : 0;
  const figure = site.up && site.use != null ? (radius > 20 ? percent : points)(site.use) : "";
  return [
    svg("circle", { ...ring, class: "track" }),
    svg("circle", { ...ring, class: "used", pathLength: 1, "stroke-dasharray": `${used} 1`, transform: `rotate(-90 ${x} ${y})` }),
    radius >= SMALLEST_DIAL_WITH_FIGURE_PX && svg("text", { class: "figure", x, y }, figure),
  ];
}

// Returns the SVG and each site's position. With a `selected` site, all but its flows and partners are faded.
export function drawMap({ sites, flows, many }, width, selected) {
  const frame = frameFor(sites.length, many, width);
  const places = layOut(sites, frame);
  const claim = labelPlacer(places, frame);
  const followed = flows.filter(({ from, to }) => from.name === selected || to.name === selected);
  const involved = new Set([selected, ...followed.flatMap(({ from, to }) => [from.name, to.name])]);
  // The sites that matter most claim room for their captions first.
  const weight = (site) => 4 * involved.has(site.name) + 2 * site.own + (site.tone !== "calm");
  const partners = (site) =>
    flows.filter(({ from, to }) => from === site || to === site).map(({ from, to }) => places.get((from === site ? to : from).name));
  const captions = new Map(
    [...sites]
      .sort((a, b) => weight(b) - weight(a))
      .map((site) => [site, caption(site, places.get(site.name), partners(site), frame, !many, claim)]),
  );
  const largest = Math.max(1, ...sites.map((site) => (site.up && site.demand) || 0));
  const rates = [];
  const arrows = flows.map((flow) => {
    const thickness = 1 + (many ? 6 : 12) * Math.sqrt(flow.rate / largest) * Math.min(1, frame.radius / 13);
    const { line, head, spots } = arrow(places.get(flow.from.name), places.get(flow.to.name), frame.radius, thickness);
    const rate = `${number(flow.rate)}/s`;
    const wanted = selected === null ? !many : followed.includes(flow);
    const spot = wanted && claim(spots, (rate.length * LETTER_PX) / 2, LINE_PX / 2);
    if (spot) rates.push(svg("text", { class: "rate", ...spot }, rate));
    return svg(
      "g",
      { class: classes("flow", selected !== null && !followed.includes(flow) && "faded") },
      svg("title", {}, `${flow.from.name} → ${flow.to.name}: ${percent(flow.share)} of its requests, ${rate}`),
      svg("path", { d: line, "stroke-width": thickness }),
      svg("polygon", { points: head }),
    );
  });
  const dials = sites.map((site) =>
    svg(
      "g",
      {
        class: classes("site", site.tone, site.own && "own", selected !== null && !involved.has(site.name) && "faded"),
        "data-site": site.name,
      },
      svg("title", {}, `${site.name}: ${site.condition}, utilisation ${percent(site.use)}, price ${price(site.price_ms)}\n${site.reason}`),
      dial(site, places.get(site.name), frame.radius),
      captions.get(site),
    ),
  );
  const picture = svg(
    "svg",
    { width, height: frame.height, role: "img", "aria-label": "Map of the sites. The tables hold the same figures." },
    svg("g", {}, arrows),
    svg("g", {}, dials),
    svg("g", {}, rates),
  );
  return { picture, places };
}
