// The forecast of the chosen area, and what drives the market's.

import { indexLines } from "./area.js";
import { Chart } from "./charts.js";
import { bar, card, fill, h, note, table } from "./dom.js";
import * as text from "./format.js";

const SHOWN_MONTHS = 48;
const LONG_MEMORY = 1 - 1 / 240;
const METHODS = {
  baseline: "the trend alone",
  blend: "blended model averages",
  paper: "model averaging (ADMA)",
};

const ahead = (forecast) => text.plural(forecast.horizon, "month").replace(" ", "\u00a0");

function outlook({ forecasts }) {
  if (!forecasts.length)
    return note("The first forecast comes when this area's first month closes.");
  const row = (each) => [
    ahead(each),
    text.periodText(each.period),
    text.points(each.value),
    `${text.points(each.lower)} to ${text.points(each.upper)}`,
  ];
  return [
    table(["Ahead", "Month", ">Index", ">90% interval"], forecasts.map(row)),
    note(
      `From the records up to ${text.periodText(forecasts[0].as_of)}. The next comes when a month closes.`,
    ),
  ];
}

function drivers(forecasts, status) {
  const informed = forecasts.filter((each) => Object.keys(each.inclusion).length);
  if (!informed.length) {
    return h(
      "p",
      {},
      status.macro.length
        ? "The predictors are not weighed yet: the models first have to see some of their forecasts come out."
        : "Only the market's own past, so far. To add mortgage rates or other series, name them under [forecast.predictors] in the config.",
    );
  }
  const weights = informed[0].inclusion;
  const weight = (share) => [bar(share), text.wholePercent(share)];
  return table(
    ["Predictor", ...informed.map(ahead)],
    Object.keys(weights)
      .sort((a, b) => weights[b] - weights[a])
      .map((name) => [name, ...informed.map((each) => weight(each.inclusion[name]))]),
  );
}

function methods(forecasts) {
  const memory = ({ forgetting }) =>
    forgetting == null
      ? "–"
      : forgetting < LONG_MEMORY
        ? text.plural(Math.round(1 / (1 - forgetting)), "month")
        : "over 20 years";
  return table(
    ["Ahead", "Method", ">Memory"],
    forecasts.map((each) => [
      ahead(each),
      [METHODS[each.method] ?? each.method, each.note && note(each.note)],
      memory(each),
    ]),
  );
}

export class ForecastView {
  constructor() {
    this.title = h("span");
    this.chart = new Chart({ label: "The index and its forecast", height: 320 });
    [this.outlook, this.drivers, this.methods] = [h("div"), h("div"), h("div")];
    this.element = h(
      "div",
      { class: "columns" },
      card(
        this.title,
        "The market's outlook plus the area's own momentum. Shading shows 90% intervals.",
        this.chart.element,
        this.outlook,
      ),
      h(
        "div",
        { class: "stack" },
        card(
          "What drives it",
          "The weight on the models that use each predictor. It takes some years of forecasts to mean much.",
          this.drivers,
        ),
        card(
          "How it is made",
          "Memory is how far back the models look, in effect. It shortens when the market changes.",
          this.methods,
        ),
      ),
    );
  }

  async show(source, chosen, status) {
    const market = await source.history("market", source.market);
    const { areas } = await source.geography();
    const wanted = Object.hasOwn(areas, chosen.level) ? chosen.level : "tract";
    const [level, area] = areas[wanted].includes(chosen.area)
      ? [wanted, chosen.area]
      : ["market", source.market];
    const history = await source.history(level, area);
    fill(this.title, `Forecast · ${text.areaText(level, area)}`);
    this.chart.draw(indexLines("Index", { ...history, rows: history.rows.slice(-SHOWN_MONTHS) }));
    fill(this.outlook, outlook(history));
    fill(this.drivers, drivers(market.forecasts, status));
    fill(this.methods, methods(market.forecasts));
  }
}
