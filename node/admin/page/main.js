// The status page's entry point. It polls the daemon's `/status` and `/history`, redraws every panel of index.html,
// and handles the choice of a service or a site.

import { drawChart, logScale } from "./chart.js";
import { readCluster } from "./cluster.js";
import { html, show } from "./dom.js";
import { age, duration, finePercent } from "./format.js";
import { drawMap } from "./map.js";
import { drawExchanges, drawMatrix, drawReadiness, drawServices, drawSites, drawTiles } from "./tables.js";

const POLL_MS = 1000;
const POLL_MS_PER_SITE = 10; // a large cluster's status costs its daemon more to write
const TIMEOUT_MS = 4000;

const part = (id) => document.getElementById(id);
// All of the page's state. `selected` is a site's name, and `fault` says why the last poll failed, if it did.
const view = { cluster: null, history: [], selected: null, heardAt: 0, fault: null };

async function getJson(path) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`it responded with ${response.status}`, { cause: response.status });
  return response.json();
}

function drawNotices() {
  const since = view.cluster ? ` The figures are ${age((performance.now() - view.heardAt) / 1000)} old.` : "";
  show(
    part("notices"),
    view.fault && html("p", { class: "notice fault" }, `No status from the daemon (${view.fault}).${since} Trying again.`),
    view.cluster?.status.warnings.map((warning) => html("p", { class: "notice" }, warning)),
  );
  part("main").classList.toggle("stale", Boolean(view.fault));
}

function drawHeader({ status }) {
  const modes = [`cluster ${status.cluster}`, `${status.routing} routing`, status.strategy, `${status.model} model`];
  document.title = `${status.name} · nearload`;
  show(part("name"), status.name);
  show(
    part("modes"),
    view.fault ? html("span", { class: "chip dead" }, "unreachable") : drawReadiness(status),
    [...modes, `${status.dataplane} data plane`, `nearload ${status.version}`].join(" · "),
  );
}

// The chosen service is kept in the URL's fragment, so that it survives a reload and can be shared.
const chosenService = () => new URLSearchParams(location.hash.slice(1)).get("service");

function chooseService(name) {
  location.hash = name ? new URLSearchParams({ service: name }) : "";
}

function drawChooser({ status }) {
  const names = Object.keys(status.services);
  const chooser = part("service");
  part("chooser").hidden = part("services-panel").hidden = names.every((name) => name === "default");
  // Redrawing the options would close the list under the pointer.
  if ([...chooser.options].map((option) => option.value).join() !== names.join()) {
    chooser.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  chooser.value = status.service;
  show(part("services"), drawServices(status));
}

function draw() {
  const { cluster, history } = view;
  drawNotices();
  if (!cluster) return;
  const selected = cluster.byName.has(view.selected) ? view.selected : null;
  part("main").hidden = false;
  part("main").classList.toggle("many", cluster.many);
  part("all-label").hidden = part("filter").hidden = !cluster.many;
  drawHeader(cluster);
  drawChooser(cluster);
  show(part("tiles"), drawTiles(cluster, history));
  show(part("exchanges"), drawExchanges(cluster));
  show(part("sites"), drawSites(cluster, cluster.many ? part("filter").value : "", selected));
  const { picture, places } = drawMap(cluster, part("map").clientWidth, selected);
  show(part("map"), picture);
  show(part("matrix"), drawMatrix(cluster, places, part("all").checked, selected));
  const chart = (id, options) => show(part(id), drawChart(history, { width: part(id).clientWidth, ...options }));
  chart("latency", { keys: ["latency_ms", "cluster_latency_ms"], format: duration, label: "Mean latency over time" });
  chart("gap", { keys: ["gap"], format: finePercent, label: "Gap over time", scaleFor: logScale });
}

async function refresh() {
  const service = chosenService();
  const query = service ? `?${new URLSearchParams({ service })}` : "";
  try {
    const [status, history] = await Promise.all([getJson(`status${query}`), getJson(`history${query}`)]);
    if (service !== chosenService()) return;
    const [first] = Object.keys(status.services);
    if (first && !Object.hasOwn(status.services, status.service)) return chooseService(first); // no default service here
    Object.assign(view, { cluster: readCluster(status), history, heardAt: performance.now(), fault: null });
  } catch (error) {
    if (service && error.cause === 404) return chooseService(null); // the config no longer has it
    view.fault = error.message;
  }
  draw();
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, Math.max(POLL_MS, POLL_MS_PER_SITE * (view.cluster?.sites.length ?? 0)));
  }
}

function select(name) {
  view.selected = name === view.selected ? null : name;
  draw();
}

part("main").addEventListener("click", ({ target }) => {
  const service = target.closest("[data-service]")?.dataset.service;
  if (service) chooseService(service);
  const name = target.closest("[data-site]")?.dataset.site;
  if (name !== undefined || target.closest("#map")) select(name ?? null);
});
document.addEventListener("keydown", ({ key }) => key === "Escape" && select(null));
part("main").addEventListener("input", draw);
part("service").addEventListener("change", ({ target }) => chooseService(target.value));
window.addEventListener("hashchange", refresh);
window.addEventListener("resize", draw);
poll();
