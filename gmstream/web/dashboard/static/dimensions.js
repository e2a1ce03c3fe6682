// The fields of a key as dimensions: what a `filter`, a `by` and a key mean together.

import { status } from "./stream.js";
import { view } from "./view.js";

export const dimensions = () => status().dimensions;

/** The dimensions that keys have under a `by`, in their order. */
export const keyDimensions = (by = view.by) => (by.length ? [...new Set(by)] : dimensions());

/** The dimension that a term such as `country=FR` names, if it is among `names`. */
export const dimensionOf = (term, names = dimensions()) =>
  // A computed dimension's name may have an equals sign in it, so the longest name wins.
  names.filter((name) => term.startsWith(`${name}=`)).sort((a, b) => b.length - a.length)[0];

export const termsWithout = (...names) =>
  view.filter.filter((term) => !names.includes(dimensionOf(term)));

/** Whether the view names a dimension that the stream lacks, so that the worker refuses it. */
export const hasUnknownDimension = () =>
  view.by.some((name) => !dimensions().includes(name)) ||
  view.filter.some((term) => dimensionOf(term) === undefined);

/** The changes to the view for a new `by`. Whatever names the old keys would now find nothing. */
export function regrouped(by) {
  const isSame = JSON.stringify(keyDimensions(by)) === JSON.stringify(keyDimensions());
  return isSame ? { by } : { by, key: null, search: null, expression: null };
}

/** The changes to the view for a new `filter`. A chosen key that it leaves out is let go. */
export function refiltered(filter) {
  const key = sliceOf({ ...view, filter }) ? view.key : null;
  return { filter: [...new Set(filter)], key };
}

/** The changes that filter to a key and group by the next dimension. Null if there is none. */
export function drilledInto(key) {
  const slice = sliceOf({ ...view, key });
  const next = slice && dimensions().find((name) => slice.get(name)?.length !== 1);
  if (!next) return null;
  const terms = keyDimensions().map((name) => `${name}=${slice.get(name)[0]}`);
  return { filter: [...termsWithout(...keyDimensions()), ...terms], ...regrouped([next]) };
}

/**
 * The stored keys that a `filter`, a `by` and a `key` choose, as a map from each dimension that
 * they restrict to its values. Null if no stored key could be among them.
 */
export function sliceOf({ filter, by, key }) {
  const slice = new Map();
  for (const term of filter) {
    const name = dimensionOf(term);
    if (name === undefined) return null;
    slice.set(name, [...(slice.get(name) ?? []), term.slice(name.length + 1)]);
  }
  const names = keyDimensions(by);
  if (key === null || !names.length) return slice;
  const values = names.length > 1 ? split(key) : [key];
  if (values.length !== names.length) return null;
  for (const [place, name] of names.entries()) {
    if (slice.get(name)?.includes(values[place]) === false) return null;
    slice.set(name, [values[place]]);
  }
  return slice;
}

export const isWithin = (inner, outer) =>
  [...outer].every(([name, values]) => inner.get(name)?.every((value) => values.includes(value)));

/** The key that has these values. */
export const keyOf = (values) =>
  values.length > 1 ? values.map((value) => value.replace(/[\\:]/g, "\\$&")).join(":") : values[0];

/** Colons join a key's values. A backslash escapes a colon or a backslash that is in one. */
function split(key) {
  const values = [""];
  for (const [text, escaped] of key.matchAll(/\\(.)|./gs)) {
    if (text === ":") values.push("");
    else values[values.length - 1] += escaped ?? text;
  }
  return values;
}
