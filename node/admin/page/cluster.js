// From a daemon's status to what the views draw. Names are free text, so they key Maps and never plain objects.

const BUSY_USE = 0.85;
export const MANY_SITES = 12;

export const sum = (items, value) => items.reduce((total, item) => total + (value(item) ?? 0), 0);
const asMap = (object) => new Map(Object.entries(object ?? {}));

function tone(up, use) {
  if (!up) return "down";
  return use >= 1 ? "over" : use >= BUSY_USE ? "busy" : "calm";
}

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
