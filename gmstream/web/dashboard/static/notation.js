// Writing weights in their unit. Values that are read together share a scale and decimals.

const BYTES = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];
const WORDS = ["", " thousand", " million", " billion", " trillion"];
const LETTERS = ["", "k", "M", "bn", "tn"]; // "B" would read as bytes
const CURRENCIES = new Set(Intl.supportedValuesOf("currency"));
const LEAST_WITH_LETTER = 1e4;
const LEAST_WITH_WORD = 1e7;
const MOST_IN_FULL = 1e12;
const MOST_EXTRA_DECIMALS = 2;

const isBytes = (unit) => /^bytes?$/i.test(unit);
const digits = (value) => Math.floor(Math.log10(value)) + 1;
const thousands = (value) => Math.max(0, Math.floor(Math.log10(value) / 3));

/** "€" for "EUR" or "€". Null for any other unit. */
export function currencySign(unit) {
  if (!CURRENCIES.has(unit)) return /^[A-Z]{0,3}\p{Sc}$/u.test(unit) ? unit : null;
  const zero = new Intl.NumberFormat("en", { style: "currency", currency: unit }).format(0);
  return zero.replace(/[\d.]+$/, "");
}

/** The unit, if `notation` leaves it to be said beside the numbers. */
export const unitWord = (unit) => (unit && !isBytes(unit) && !currencySign(unit) ? unit : null);

const signed = (write) => (value) =>
  value === null ? "–" : (value < 0 ? "−" : "") + write(Math.abs(value));

/**
 * Gives a function that writes any of `values`. Those that are `exact` keep their cents, unless
 * they are scaled. An axis has little room, so it `isBrief`.
 */
export const notation = (values, unit, options) => signed(unsigned(values, unit, options));

/** With every digit, but those that adding up fractions leaves in a float. */
export function inFull(value, unit) {
  const sign = currencySign(unit) ?? "";
  const maximumSignificantDigits = Number.isInteger(value) ? 16 : Math.abs(value) < 1e9 ? 12 : 15;
  const { format } = new Intl.NumberFormat("en", { maximumSignificantDigits });
  const cents = (text) => (sign ? text.replace(/\.\d$/, "$&0") : text);
  return signed((size) => sign + cents(format(size)) + (isBytes(unit) ? " B" : ""))(value);
}

function unsigned(values, unit, { isBrief = false, exact = [] } = {}) {
  const positive = values.map(Math.abs).filter((value) => value > 0);
  if (!positive.length) positive.push(1);
  const [least, most] = [Math.min(...positive), Math.max(...positive)];
  const sign = currencySign(unit) ?? "";
  const scales = isBytes(unit) ? BYTES.map((name) => ` ${name}`) : isBrief ? LETTERS : WORDS;
  if (most < 1e-4 || thousands(most) >= scales.length) {
    return (value) => sign + (value ? value.toExponential(2).replace("+", "") : 0) + scales[0];
  }

  // The largest sets the scale, unless the smallest would be lost. Then a word gives way to all the
  // digits, if they fit, and otherwise the next scale down is used.
  let power = thousands(most);
  if (!isBrief && power > thousands(least * 100)) {
    power = scales === WORDS && most < MOST_IN_FULL ? 0 : power - 1;
  }
  if (scales === WORDS && most < LEAST_WITH_WORD) power = 0;
  if (scales === LETTERS && most < LEAST_WITH_LETTER) power = 0;
  const scale = 1000 ** power;
  const scaled = positive.map((value) => value / scale);
  let decimals = decimalsFor(scaled, power ? 3 : 4);
  if (!power) decimals = Math.max(decimals, fewestDecimals(exact.filter(Boolean), 2));
  if (sign && !power && decimals === 1) decimals = 2;

  const fixed = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const { format } = new Intl.NumberFormat("en", fixed);
  const write = (value) => sign + format(value) + scales[power];
  const step = 10 ** -decimals;
  return (value) => {
    if (!value && isBrief) return "0";
    return value > 0 && value / scale < step / 2 ? `<${write(step)}` : write(value / scale);
  };
}

/** Enough for `wanted` digits of the largest and two of the smallest, unless fewer are exact. */
function decimalsFor(values, wanted) {
  const usual = Math.max(0, wanted - digits(Math.max(...values)));
  const forLeast = 2 - digits(Math.min(...values));
  return fewestDecimals(values, Math.min(Math.max(usual, forLeast), usual + MOST_EXTRA_DECIMALS));
}

/** As few as write the values exactly, up to `most`. */
function fewestDecimals(values, most) {
  let decimals = most;
  const isEnough = (fewer) => values.every((each) => Math.abs(each.toFixed(fewer) - each) < 1e-9);
  while (decimals > 0 && isEnough(decimals - 1)) decimals--;
  return decimals;
}
