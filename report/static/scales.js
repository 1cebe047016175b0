// Colour scales that colour-blind readers can tell apart, each with its legend.

import { h } from "./dom.js";
import { byName, plural } from "./format.js";

export const NO_VALUE = "#dfe3e8";
// ColorBrewer's RdBu and YlGnBu, and Paul Tol's muted set.
const DIVERGING = ["#2166ac", "#67a9cf", "#d1e5f0", "#f4f1ee", "#fddbc7", "#ef8a62", "#b2182b"];
const SEQUENTIAL = ["#f3f8c6", "#c7e9b4", "#7fcdbb", "#41b6c4", "#1d91c0", "#225ea8", "#16296e"];
const DISTINCT = [
  "#332288",
  "#88ccee",
  "#ddcc77",
  "#117733",
  "#cc6677",
  "#44aa99",
  "#882255",
  "#999933",
  "#aa4499",
];
const OTHER = "#8d96a1";
// A few extreme tracts must not wash out the rest.
const TAIL = 0.02;

function mix(colours, share) {
  const place = Math.max(0, Math.min(1, share)) * (colours.length - 1);
  const below = Math.min(Math.floor(place), colours.length - 2);
  const channel = (colour, at) => parseInt(colour.slice(at, at + 2), 16);
  const blend = (at) => {
    const [from, to] = [channel(colours[below], at), channel(colours[below + 1], at)];
    return Math.round(from + (to - from) * (place - below));
  };
  return `rgb(${[1, 3, 5].map(blend).join(", ")})`;
}

function quantile(values, share) {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  return sorted[Math.round(share * (sorted.length - 1))];
}

function ramp(colours, shareOf, labels) {
  const strip = h("div", { style: { background: `linear-gradient(to right, ${colours})` } });
  return {
    colour: (value) => (Number.isFinite(value) ? mix(colours, shareOf(value)) : NO_VALUE),
    legend: h(
      "div",
      { class: "ramp" },
      strip,
      labels.map((label) => h("span", {}, label)),
    ),
  };
}

/** Pale at `centre`. It reaches a whole number of `step`s, so that noise is not blown up. */
export function diverging(values, centre, step, format, centreLabel = format(centre)) {
  const widest = quantile(
    values.map((value) => Math.abs((value ?? NaN) - centre)),
    1 - 2 * TAIL,
  );
  const reach = step * Math.max(1, Math.ceil((widest ?? 0) / step));
  const labels = [format(centre - reach), centreLabel, format(centre + reach)];
  return ramp(DIVERGING, (value) => 0.5 + (value - centre) / (2 * reach), labels);
}

export function sequential(values, format, { logs = false } = {}) {
  const [to, from] = logs ? [Math.log, Math.exp] : [Number, Number];
  const [low, high] = [TAIL, 1 - TAIL].map((share) => to(quantile(values, share)));
  const labels = [low, (low + high) / 2, high].map((value) => format(from(value)));
  return ramp(SEQUENTIAL, (value) => (high > low ? (to(value) - low) / (high - low) : 0.5), labels);
}

/** The largest groups get a colour each. A group of one is left pale. */
export function distinct(values) {
  const sizes = new Map();
  for (const value of values) if (value != null) sizes.set(value, (sizes.get(value) ?? 0) + 1);
  const largest = [...sizes.keys()]
    .filter((name) => sizes.get(name) > 1)
    .sort((a, b) => sizes.get(b) - sizes.get(a));
  const named = largest.slice(0, DISTINCT.length).sort(byName);
  const colour = (value) =>
    sizes.get(value) > 1 ? (DISTINCT[named.indexOf(value)] ?? OTHER) : NO_VALUE;
  const key = (background, text) => h("span", {}, h("i", { style: { background } }), text);
  const [others, alone] = [largest.length - named.length, sizes.size - largest.length];
  const keys = named.map((name) =>
    key(colour(name), `${name} (${plural(sizes.get(name), "tract")})`),
  );
  if (others) keys.push(key(OTHER, plural(others, "smaller cluster")));
  if (alone) keys.push(key(NO_VALUE, `${plural(alone, "tract")} with no clear partner`));
  return { colour, legend: h("div", { class: "keys" }, keys) };
}
