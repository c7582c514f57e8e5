// Formats the numbers and names on the status page. A figure that is not known yet (null) is shown as a dash.

export const ABSENT = "–";
const MAX_SHOWN_PRICE_MS = 100_000; // a higher price only means that the site is overloaded

export function number(value) {
  if (value == null) return ABSENT;
  if (value >= 1e6) return value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export function duration(ms) {
  if (ms == null) return ABSENT;
  return ms < 1000 ? `${number(ms)} ms` : `${number(ms / 1000)} s`;
}

export const price = (ms) => (ms > MAX_SHOWN_PRICE_MS ? `>${duration(MAX_SHOWN_PRICE_MS)}` : duration(ms));

// A share from 0 to 1 in percentage points, without the sign.
export function points(share) {
  return share > 0 && share < 0.005 ? "<1" : number(Math.round(share * 100));
}

export const percent = (share) => (share == null ? ABSENT : `${points(share)}%`);

// A percentage with two significant digits, for shares that may be far below 1%.
export function finePercent(share) {
  if (share == null) return ABSENT;
  if (share > 0 && share < 0.0001) return "<0.01%";
  return share >= 1 ? percent(share) : `${Number((share * 100).toPrecision(2))}%`;
}

export function age(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${number(Math.round(seconds / 3600))} h`;
}

export function shorten(name, letters) {
  const all = [...name];
  return all.length > letters ? `${all.slice(0, letters - 1).join("")}…` : name;
}
