// Turns the JSON of `/status` (see node/admin/schema.py) into the model that the map and the tables draw.
// Site names are free text, such as "__proto__", so they are keys of Maps and never of plain objects.

const BUSY_UTILISATION = 0.85;
const MANY_SITES = 12; // a larger cluster gets the compact layout

export const sum = (items, value) => items.reduce((total, item) => total + (value(item) ?? 0), 0);
const asMap = (object) => new Map(Object.entries(object ?? {}));

// The CSS class that colours a site.
function tone(up, utilisation) {
  if (!up) return "down";
  return utilisation >= 1 ? "over" : utilisation >= BUSY_UTILISATION ? "busy" : "calm";
}

// A site's `row` maps each site to the share of its requests that is planned to run there. `planned` and `actual` are
// the shares that it gets of the requests of the site that serves this page. A flow is one site's relaying to another.
export function readCluster(status) {
  const planned = asMap(status.fractions);
  const actual = asMap(status.actual_fractions);
  const sites = status.members.map((member) => {
    const own = member.name === status.name;
    const up = member.state === "alive" || member.state === "suspect";
    return {
      ...member,
      own,
      up,
      condition: member.draining && member.state === "alive" ? "draining" : member.state,
      tone: tone(up, member.use),
      row: own ? planned : asMap(up ? member.fractions : {}),
      roundTrips: asMap(member.round_trips_ms),
      planned: planned.get(member.name),
      actual: actual.get(member.name),
    };
  });
  const byName = new Map(sites.map((site) => [site.name, site]));
  const flows = sites.flatMap((from) =>
    [...from.row]
      .filter(([name, share]) => name !== from.name && share > 0 && byName.has(name))
      .map(([name, share]) => ({ from, to: byName.get(name), share, rate: share * (from.demand ?? 0) })),
  );
  return { status, sites, byName, flows, many: sites.length > MANY_SITES };
}
