// A form that values one home.

import { card, fill, h, note, table } from "./dom.js";
import * as text from "./format.js";

const STEPS = {
  tract: "Its tract",
  features: "Its features",
  location: "Its place in the tract",
  history: "Its own last sale",
};

const field = (label, attributes, options) =>
  h(
    "label",
    {},
    h("span", {}, label),
    h("input", {
      autocomplete: "off",
      list: options && `${attributes.name}-options`,
      ...attributes,
    }),
    options &&
      h(
        "datalist",
        { id: `${attributes.name}-options` },
        options.map((value) => h("option", { value })),
      ),
  );

function featureField({ name, knots, levels }, position) {
  const attributes = { name: `feature${position}`, "data-feature": name };
  if (!knots.length)
    return field(name, { ...attributes, placeholder: levels.slice(0, 3).join(", ") }, levels);
  const placeholder = [...new Set([knots[0], knots.at(-1)])].join(" to ");
  return field(name, { ...attributes, type: "number", step: "any", placeholder });
}

function result({ estimate, lower, upper, period, as_of, breakdown, notes }) {
  let running = breakdown.market;
  const steps = Object.entries(STEPS).map(([name, title]) => {
    running *= breakdown[name];
    return [title, text.change(breakdown[name] - 1), text.price(running)];
  });
  return [
    h("p", { class: "estimate" }, text.price(estimate)),
    h(
      "p",
      {},
      `Nine times in ten, such a home sells for ${text.price(lower)} to ${text.price(upper)}.`,
    ),
    note(
      `For a sale in ${text.periodText(period)}, from the records up to ${text.periodText(as_of)}.`,
    ),
    table(
      ["Step", ">Effect", ">Price"],
      [["The market's average home", "", text.price(breakdown.market)], ...steps],
    ),
    notes.length > 0 &&
      h(
        "ul",
        { class: "note" },
        notes.map((line) => h("li", {}, line)),
      ),
  ];
}

export class ValueView {
  #source = null;
  #features = null;
  #areas = null;

  constructor() {
    const degrees = (name, most) => ({ name, type: "number", step: "any", min: -most, max: most });
    const tract = field("Tract (required)", { name: "tract", required: true }, []);
    this.tracts = tract.querySelector("datalist");
    this.fields = h("div", { class: "fields" });
    this.submit = h("button", { class: "primary" }, "Value this home");
    this.form = h(
      "form",
      { onsubmit: (event) => this.#value(event) },
      h(
        "div",
        { class: "fields" },
        tract,
        field("Property id", { name: "property_id" }),
        field("Latitude", degrees("latitude", 90)),
        field("Longitude", degrees("longitude", 180)),
      ),
      this.fields,
      this.submit,
    );
    this.answer = h(
      "div",
      { "aria-live": "polite" },
      note("Fill in the form, and the estimate appears here with its reasons."),
    );
    this.element = h(
      "div",
      { class: "columns" },
      card(
        "Value a home",
        "Whatever is left out widens the interval. A property id brings in the home's own last sale.",
        this.form,
      ),
      card("Estimate", null, this.answer),
    );
  }

  /** What has been typed survives new sales and new models. */
  async show(source, chosen) {
    const [features, { areas }] = await Promise.all([source.features(), source.geography()]);
    const names = JSON.stringify(features.map((feature) => feature.name));
    if (names !== this.#features) fill(this.fields, features.map(featureField));
    if (areas !== this.#areas)
      fill(
        this.tracts,
        areas.tract.map((value) => h("option", { value })),
      );
    const { tract } = this.form.elements;
    tract.placeholder = areas.tract[0];
    if (!this.element.isConnected && areas.tract.includes(chosen.area)) tract.value = chosen.area;
    [this.#source, this.#features, this.#areas] = [source, names, areas];
  }

  async #value(event) {
    event.preventDefault();
    const home = { features: {} };
    for (const input of this.form.querySelectorAll("input")) {
      const value = input.type === "number" ? input.valueAsNumber : input.value;
      if (!input.value.trim()) continue;
      if (input.dataset.feature) home.features[input.dataset.feature] = value;
      else home[input.name] = value;
    }
    fill(this.answer, h("progress", { "aria-label": "Valuing" }));
    try {
      fill(this.answer, result((await this.#source.value(home))[0]));
    } catch (error) {
      fill(this.answer, h("p", { class: "problem" }, `It cannot be valued: ${error.message}`));
    }
  }
}
