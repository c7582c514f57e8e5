// Positions the sites on the map, so that the distance between two follows their round trip. `layOut` does this:
//
// 1. It fills in the round trips that nobody reported, from shortest paths (Floyd-Warshall).
// 2. It finds a first layout by classical multidimensional scaling, and refines it by stress majorisation.
// 3. It scales the layout to the frame, and pushes apart the sites that would overlap.

// Round trips are raised to this power. It is below 1, so that one region's sites stay apart on a map of continents.
const DISTANCE_POWER = 0.6;
const MOST_STRETCH = 1.8; // of one axis against the other, to fill the frame
const SCALING_ROUNDS = 60;
const STRESS_ROUNDS = 60;
const SPREADING_ROUNDS = 80;
// The layout is kept until some round trip has changed by more than both of these, so that jitter moves nothing.
const NOTABLE_SHARE = 0.3;
const NOTABLE_MS = 8;

const range = (count) => [...Array(count).keys()];

// Returns the least reported round trip of each pair of sites i < j, under the key i * sites.length + j.
function measuredPairs(sites) {
  const index = new Map(sites.map((site, number) => [site.name, number]));
  const own = sites.find((site) => site.own);
  const pairs = new Map();
  const note = (one, other, ms) => {
    const [i, j] = [index.get(one), index.get(other)].sort((a, b) => a - b);
    if (j === undefined || i === j || ms == null) return;
    const key = i * sites.length + j;
    pairs.set(key, Math.min(ms, pairs.get(key) ?? Infinity));
  };
  for (const site of sites) {
    note(own?.name, site.name, site.rtt_ms);
    for (const [name, ms] of site.roundTrips) note(site.name, name, ms);
  }
  return pairs;
}

// Returns the matrix of wanted distances. Two sites with no path between them are as far apart as any others.
function allDistances(count, pairs) {
  const paths = range(count).map((i) => Float64Array.from(range(count), (j) => (i === j ? 0 : Infinity)));
  for (const [key, ms] of pairs) {
    const [i, j] = [Math.floor(key / count), key % count];
    paths[i][j] = paths[j][i] = Math.max(ms, 1);
  }
  for (let via = 0; via < count; via++) {
    const onward = paths[via];
    for (const row of paths) {
      for (let j = 0; j < count; j++) row[j] = Math.min(row[j], row[via] + onward[j]);
    }
  }
  const farthest = Math.max(1, ...paths.map((row) => Math.max(...row.filter(Number.isFinite))));
  return paths.map((row) => row.map((ms) => Math.min(ms, farthest) ** DISTANCE_POWER));
}

// The axes are the two leading eigenvectors of the double-centred matrix of squared distances, found by power
// iteration. `found` starts with the constant vector, and projecting that out does the centring.
function classicalScaling(distances) {
  const count = distances.length;
  const dot = (a, b) => a.reduce((total, value, i) => total + value * b[i], 0);
  const without = (vector, unit) => {
    const along = dot(vector, unit);
    return vector.map((value, i) => value - along * unit[i]);
  };
  const products = distances.map((row) => row.map((distance) => (-distance * distance) / 2));
  const found = [Array(count).fill(count ** -0.5)];
  const axes = [1, 2].map((axis) => {
    let vector = range(count).map((i) => Math.sin((i + 1) ** 2 * axis));
    let length = 0;
    for (let round = 0; round < SCALING_ROUNDS; round++) {
      const centred = found.reduce(without, vector);
      const grown = found.reduce(without, products.map((row) => dot(row, centred)));
      length = Math.sqrt(dot(grown, grown));
      if (length < 1e-9) return Array(count).fill(0);
      vector = grown.map((value) => value / length);
    }
    found.push(vector);
    // The sign is free. Fixing it keeps the map from flipping, and makes it the same at every site.
    const sign = Math.sign(vector.find((value) => Math.abs(value) > 0.5 / Math.sqrt(count)));
    return vector.map((value) => -sign * value * Math.sqrt(length));
  });
  // The small offsets keep two sites from starting at the same point.
  return range(count).map((i) => ({ x: axes[0][i] + Math.cos(i) / 100, y: axes[1][i] + Math.sin(i) / 100 }));
}

// Moves each site in turn to the weighted mean of where the others would have it. Near pairs weigh more.
function reduceStress(places, distances) {
  for (let round = 0; round < STRESS_ROUNDS && places.length > 1; round++) {
    places.forEach((place, i) => {
      let [x, y, weights] = [0, 0, 0];
      places.forEach((other, j) => {
        if (i === j) return;
        const [dx, dy, weight] = [place.x - other.x, place.y - other.y, 1 / distances[i][j]];
        const stretch = distances[i][j] / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (other.x + dx * stretch);
        y += weight * (other.y + dy * stretch);
        weights += weight;
      });
      [place.x, place.y] = [x / weights, y / weights];
    });
  }
  return places;
}

// Converts to pixels within the margins, and spreads the sites towards `spacing` pixels apart.
function fit(places, { width, height, marginX, marginY, spacing }) {
  const [left, right, top, bottom] = ["x", "y"].flatMap((axis) =>
    [Math.min, Math.max].map((extreme) => extreme(...places.map((place) => place[axis]))),
  );
  const [wide, tall] = [(width - 2 * marginX) / (right - left || 1), (height - 2 * marginY) / (bottom - top || 1)];
  const fitted = places.map(({ x, y }) => ({
    x: width / 2 + (x - (left + right) / 2) * Math.min(wide, tall * MOST_STRETCH),
    y: height / 2 + (y - (top + bottom) / 2) * Math.min(tall, wide * MOST_STRETCH),
  }));
  for (let round = 0; round < SPREADING_ROUNDS; round++) {
    fitted.forEach((place, i) => {
      for (let j = 0; j < i; j++) pushApart(place, fitted[j], spacing);
      place.x = Math.min(Math.max(place.x, marginX), width - marginX);
      place.y = Math.min(Math.max(place.y, marginY), height - marginY);
    });
  }
  return fitted;
}

function pushApart(one, other, spacing) {
  const [dx, dy] = [one.x - other.x || 0.1, one.y - other.y || 0.1];
  const push = (spacing / Math.sqrt(dx * dx + dy * dy) - 1) / 2;
  if (push <= 0) return;
  [one.x, one.y] = [one.x + dx * push, one.y + dy * push];
  [other.x, other.y] = [other.x - dx * push, other.y - dy * push];
}

let latest = { key: "" }; // the last layout, with the frame, the names and the round trips that it was made for

// Whether the last layout still fits these round trips.
function stillHolds(pairs) {
  return [...pairs].every(([key, ms]) => {
    const drawn = latest.pairs.get(key);
    // A new pair matters only while the map rests on few, as it does just after a start.
    if (drawn === undefined) return pairs.size < latest.pairs.size * (1 + NOTABLE_SHARE);
    return Math.abs(ms - drawn) <= Math.max(NOTABLE_MS, NOTABLE_SHARE * drawn);
  });
}

// Returns a Map from each site's name to its place in `frame`, in pixels.
export function layOut(sites, frame) {
  const key = JSON.stringify([frame, sites.map((site) => site.name)]);
  const pairs = measuredPairs(sites);
  if (key !== latest.key || !stillHolds(pairs)) {
    // A site that is down keeps its place.
    const known = key === latest.key ? new Map([...latest.pairs, ...pairs]) : pairs;
    const distances = allDistances(sites.length, known);
    const places = fit(reduceStress(classicalScaling(distances), distances), frame);
    latest = { key, pairs: known, places: new Map(sites.map((site, i) => [site.name, places[i]])) };
  }
  return latest.places;
}
