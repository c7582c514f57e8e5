// The status page's tiles and tables. Each `draw` function returns new elements, which main.js puts in their panel.
// Most take the model that cluster.js builds.

import { sum } from "./cluster.js";
import { classes, html } from "./dom.js";
import { ABSENT, age, duration, finePercent, number, percent, points, price, shorten } from "./format.js";

const ORDER_STEP_MS = 5; // sites are sorted by round trip in steps of this size, so that jitter does not reorder them

const heading = (text, kind, title) => html("th", { scope: "col", class: kind, title }, text);
const cell = (content, kind) => html("td", { class: kind }, content);
const table = (kind, headings, rows) =>
  html("table", { class: kind }, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, rows));

// A chip that says whether a site or a service is ready.
export function drawReadiness({ draining, ready }) {
  if (draining) return html("span", { class: "chip draining" }, "draining");
  return html("span", { class: ready ? "chip alive" : "chip dead" }, ready ? "ready" : "not ready");
}

// The headline figures at the top of the page.
export function drawTiles({ status, sites, flows }, history) {
  const up = sites.filter((site) => site.up);
  const [demand, load, capacity] = ["demand", "load", "capacity"].map((key) => sum(up, (site) => site[key]));
  const relayed = sum(flows, (flow) => flow.rate);
  const dead = sites.filter((site) => site.state === "dead").length;
  const now = history.at(-1) ?? {};
  const tile = (label, value, note, tone) =>
    html("div", { class: classes("tile", tone) }, html("span", {}, label), html("b", {}, value), html("small", {}, note));
  return [
    tile("Sites up", `${up.length} of ${sites.length}`, dead ? `${dead} failed` : "none failed", dead && "over"),
    tile("Cluster demand", `${number(demand)}/s`, `${percent(capacity ? load / capacity : null)} of capacity`, load > capacity && "over"),
    tile("Relayed", percent(demand ? relayed / demand : 0), `${number(relayed)}/s by plan`),
    tile("Mean latency", duration(now.cluster_latency_ms), `${duration(now.latency_ms)} for this site`),
    tile("Gap", finePercent(status.gap), "at most, to the optimum"),
    tile("In service here", `${status.in_service} of ${status.concurrency}`, `${status.queued} queued; limit ${status.concurrency_source}`),
  ];
}

// One row for each service at this site.
export function drawServices(status) {
  const rows = Object.entries(status.services).map(([name, service]) => {
    const own = service.members.find((member) => member.name === status.name);
    const shares = Object.entries(service.fractions).sort((a, b) => b[1] - a[1]);
    return html(
      "tr",
      { class: classes(name === status.service && "selected"), "data-service": name },
      html("th", { scope: "row" }, html("button", { "aria-pressed": name === status.service }, name)),
      cell([drawReadiness(service), !service.hosted && html("span", { class: "chip" }, "only sends")]),
      cell(number(own.demand), "figure"),
      cell(percent(own.use), "figure"),
      cell(duration(own.latency_ms), "figure"),
      cell(shares.map(([site, share]) => `${shorten(site, 18)} ${percent(share)}`).join(", "), "reason"),
    );
  });
  const figures = ["Demand /s", "Utilisation", "Mean latency"].map((text) => heading(text, "figure"));
  return table("list", [heading("Service"), heading("State"), figures, heading("Runs at", "reason")], rows);
}

function shareCell(from, to, selected) {
  const share = from.row.get(to.name);
  const kind = classes(from === to ? "local" : "relayed", (from.name === selected || to.name === selected) && "selected");
  if (!share) return html("td", { class: kind });
  const title = `${from.name} → ${to.name}: ${percent(share)}`;
  return html("td", { class: classes(kind, "share"), style: `--share: ${share.toFixed(2)}`, title }, points(share));
}

// The relay fractions: the share of each row's requests that is planned to run at each column. A large cluster shows
// only the sites that relay or receive, unless `showAll` is set.
export function drawMatrix({ sites, flows, many }, places, showAll, selected) {
  const compact = many && !showAll;
  const senders = new Set(flows.map((flow) => flow.from));
  const receivers = new Set(flows.map((flow) => flow.to));
  // In the order of the map, flows between neighbours gather near the diagonal.
  const ordered = many ? [...sites].sort((a, b) => places.get(a.name).x - places.get(b.name).x) : sites;
  const rows = ordered.filter((site) => !compact || senders.has(site));
  const columns = ordered.filter((site) => !compact || senders.has(site) || receivers.has(site));
  if (!rows.length) return html("p", { class: "empty" }, "Every site keeps all its requests local.");
  const name = (site, scope) =>
    html(
      "th",
      { scope, title: site.name, "data-site": site.name, class: classes(site.own && "own", !site.up && "gone") },
      html("span", {}, shorten(site.name, 18)),
    );
  const upright = columns.length > 6 || sum(columns, (site) => site.name.length) > 48;
  const quiet = sites.filter((site) => site.up).length - rows.length;
  return [
    table(
      classes("matrix", upright && "upright", many && "dense"),
      [html("td"), columns.map((site) => name(site, "col"))],
      rows.map((from) => html("tr", {}, name(from, "row"), columns.map((to) => shareCell(from, to, selected)))),
    ),
    compact && quiet > 0 && html("p", { class: "note" }, `Sites that keep everything local and have no row here: ${quiet}.`),
  ];
}

function siteRow(site, selected) {
  const reported = (text) => (site.up ? text : ABSENT);
  const bar = html("span", { class: "bar" }, html("i", { style: `width: ${Math.min(site.use ?? 0, 1) * 100}%` }));
  return html(
    "tr",
    { class: classes(site.tone, site.own && "own", site.name === selected && "selected"), "data-site": site.name },
    html("th", { scope: "row" }, html("button", { "aria-pressed": site.name === selected }, site.name)),
    cell([
      html("span", { class: `chip ${site.condition}` }, site.own && site.condition === "alive" ? "this site" : site.condition),
      site.strategy === "selfish" && html("span", { class: "chip" }, "selfish"),
    ]),
    cell(site.own ? ABSENT : duration(site.rtt_ms), "figure"),
    cell(reported(number(site.demand)), "figure"),
    cell(reported(`${number(site.load)} of ${number(site.capacity)}`), "figure"),
    cell(reported([bar, html("span", { class: "use" }, percent(site.use))]), "figure"),
    cell(reported(price(site.price_ms)), "figure"),
    cell(percent(site.planned), "figure"),
    cell(percent(site.actual), "figure"),
    cell(site.reason, "reason"),
  );
}

// One row for each site whose name contains `filter`.
export function drawSites({ sites }, filter, selected) {
  // This site, then those that it cannot reach, the others from near to far, and last those that have shut down.
  const distance = (site) => {
    if (site.own) return -2;
    if (site.state === "left") return Number.MAX_SAFE_INTEGER;
    return site.rtt_ms == null ? -1 : Math.round(site.rtt_ms / ORDER_STEP_MS);
  };
  const shown = sites.filter((site) => site.name.toLowerCase().includes(filter.trim().toLowerCase()));
  if (!shown.length) return html("p", { class: "empty" }, "No site has such a name.");
  const headings = [
    heading("Site"),
    heading("State"),
    heading("Round trip", "figure"),
    heading("Demand /s", "figure", "Requests from the site's own users"),
    heading("Load /s", "figure", "Requests planned to run there, and its capacity"),
    heading("Utilisation", "figure"),
    heading("Price", "figure", "The delay that one more request there adds, to itself and to all others"),
    heading("Planned", "figure", "The share of this site's requests that the plan sends there"),
    heading("Actual", "figure", "The share that was really sent in the last seconds"),
    heading("Why", "reason"),
  ];
  return table("list", headings, shown.sort((a, b) => distance(a) - distance(b)).map((site) => siteRow(site, selected)));
}

// The latest exchanges: the steps in which this site and a partner divided their load anew.
export function drawExchanges({ status }) {
  if (!status.exchanges.length) return html("p", { class: "empty" }, "This site has not had to move any load.");
  const rows = status.exchanges.map((exchange) =>
    html(
      "tr",
      { "data-site": exchange.partner, title: `Moved requests of ${exchange.origins.join(", ")}` },
      cell(`${age(exchange.age_s)} ago`),
      cell(shorten(exchange.partner, 18)),
      cell(`${number(exchange.moved)}/s`, "figure"),
      cell(finePercent(exchange.gain), "figure"),
    ),
  );
  const gain = heading("Gain", "figure", "The fall in the pair's cost");
  return table("list", [heading("When"), heading("With"), heading("Moved", "figure"), gain], rows);
}
