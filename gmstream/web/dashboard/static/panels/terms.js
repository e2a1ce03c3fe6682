// What the stream's numbers are called and measured in, from its field names and its `unit`.

import { html } from "../dom.js";
import { interval } from "../format.js";
import { currencySign, notation, unitWord } from "../notation.js";
import { measure, settingOf, status } from "../stream.js";

const unit = (own) => settingOf("unit", own);

/** Whether the measure is the one that `id` and `weight` define. */
const isCardinality = () => measure() === "cardinality";

/** A field as the user named it. Several are joined as their values are. */
const fieldName = (setting) =>
  [setting]
    .flat()
    .map((name) => name.replace(/^(expr|field):/, ""))
    .join(" : ");

/** The id's field, or else "ids". */
export const idName = () => fieldName((isCardinality() && status().settings.id) || "ids");

/** What a weighted cardinality is in this stream, such as "bytes of distinct path". */
export function totalName() {
  const { weight } = status().settings;
  if (!isCardinality()) return measure();
  if (weight === 1) return `Distinct ${idName()}`;
  if (weight === "id:length") return `Length of distinct ${idName()}`;
  const unnamed = unit() && !currencySign(unit()) ? unit() : "Weight";
  return `${typeof weight === "string" ? fieldName(weight) : unnamed} of distinct ${idName()}`;
}

/** The unit, where the numbers do not carry it. */
export const unitName = (own) => unitWord(unit(own));

/** Gives a function that writes weights that are read together, such as those of a column. */
export const weights = (values, options) => notation(values, unit(options?.measure), options);

/** An answer's estimate with its unit, and its interval, in one notation. */
export function estimate(answer) {
  if (answer.value === null) return { value: "–", interval: "no value: it divides by 0" };
  const write = weights([answer.value, answer.high]);
  const word = unitName() && [" ", html("bdi", { class: "unit" }, unitName())];
  return { value: [write(answer.value), word], interval: interval(answer, write) };
}
