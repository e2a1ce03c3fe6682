// What the stream's numbers are called and measured in, from its field names and its `unit`.

import { html } from "../dom.js";
import { fraction, incomplete, percent } from "../format.js";
import { currencySign, inFull, notation, unitWord } from "../notation.js";
import { measure, settingOf, status } from "../stream.js";

const unit = (own) => settingOf("unit", own);

/** A field as the user named it. Several are joined as their values are. */
const fieldName = (setting) =>
  [setting]
    .flat()
    .map((name) => name.replace(/^(expr|field):/, ""))
    .join(" : ");

/** The id's field, or else "ids". Only `cardinality` and `distinct` are defined by `id`. */
export function idName(own = measure()) {
  const { id = "id" } = isImplied(own) ? status().settings : {};
  return id === "id" || id === null ? "ids" : fieldName(id);
}

const isImplied = (own) =>
  own === "cardinality" || (own === "distinct" && status().settings.distinct);

/** A measure's heading, such as "Bytes of distinct path". */
export function measureName(own = measure()) {
  const [{ weight }, ids] = [status().settings, idName(own)];
  if (!isImplied(own)) return own;
  if (weight === 1 || own === "distinct") return `Distinct ${ids}`;
  if (weight === "id:length") return `Length of distinct ${ids}`;
  const unnamed = unit(own) && !currencySign(unit(own)) ? unit(own) : "Weight";
  const name = typeof weight === "string" ? fieldName(weight) : unnamed;
  return `${name.replace(/^./, (first) => first.toUpperCase())} of distinct ${ids}`;
}

/** The unit, where the numbers do not carry it. */
export const unitName = (own) => unitWord(unit(own));

/** Gives a function that writes the levels of an axis. */
export const levels = (values) => notation(values, unit(), { isBrief: true });

/** The digits that a written number vouches for. */
const digitsOf = (text) => text.replace(/e-?\d+|[^\d<]/g, "").replace(/^0+|0+$/g, "");

/** Writes answers. An estimate has ≈, and "exact" is said only beside every digit. */
export class Writer {
  constructor(number, numberInFull = inFull) {
    Object.assign(this, { number, numberInFull });
  }

  value({ value, exact }) {
    const text = this.number(value);
    return exact || value === null ? text : `≈${text.replace(/^[+−]/, " $&")}`;
  }

  /** What is known of a value beside its digits, with what it lacks. */
  interval(answer) {
    const [bounds, lack] = [this.bounds(answer), incomplete(answer)];
    return lack && bounds !== "incomplete" ? `${bounds}, ${lack}` : (lack ?? bounds);
  }

  /** The same, for a panel that says once what all its figures lack. */
  bounds({ value, low, high, exact }) {
    if (value === null) return "no value: it divides by 0";
    if (low === null || high === null) return "unbounded";
    if (!exact) return low === high ? "incomplete" : `${this.number(low)} to ${this.number(high)}`;
    const full = this.numberInFull(value);
    if (digitsOf(full) === digitsOf(this.number(value))) return "exact";
    return /\.\d{7}/.test(full) ? "exact before rounding" : `exactly ${full}`;
  }

  /** A value in a list or a table. Its interval shows under the pointer. */
  figure(answer) {
    return html("span", { title: this.interval(answer) }, this.value(answer));
  }
}

export const similarities = new Writer(fraction);
export const shares = new Writer(percent, (share) => `${inFull(100 * share)}%`);

/** The writer of a measure's answers that are read together, such as those of a column. */
export function writerOf(answers, own = measure()) {
  const values = answers.map(({ value }) => value);
  const exact = answers.filter((each) => each.exact).map(({ value }) => value);
  return new Writer(notation(values, unit(own), { exact }), (value) => inFull(value, unit(own)));
}

/** An answer that stands alone: its value with its unit, and its interval, in one notation. */
export function estimate(answer, own = measure()) {
  const writer = writerOf([answer, { value: answer.high }], own);
  const word = unitName(own) && answer.value !== null;
  return {
    value: [writer.value(answer), word && [" ", html("bdi", { class: "unit" }, unitName(own))]],
    interval: writer.interval(answer),
    bounds: writer.bounds(answer),
  };
}
