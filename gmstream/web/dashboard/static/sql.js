// The statements that give a panel's numbers, in MySQL's dialect. Null where none can.
// Each takes the panel's query, and an answer of it, which says what range it covered.

import { keyDimensions, sliceOf } from "./dimensions.js";
import { lengthOf } from "./format.js";
import { hasWindows, measures, status } from "./stream.js";
import { DAY_MS, HOUR_MS } from "./zone.js";

const name = (text) => `\`${text.replaceAll("`", "``")}\``;
const literal = (text) => `'${text.replaceAll("\\", "\\\\").replaceAll("'", "''")}'`;
const merged = (own) => `measure(${name(own)}) as ${name(own)}`;

function select(columns, { filter, by, key = null, search }, covered, ...clauses) {
  const slice = sliceOf({ filter, by, key });
  // A search may match a key's escapes, which its dimensions do not have.
  if (!slice || !covered?.start || search?.includes("\\")) return null;
  const conditions = [...slice].map(([dimension, values]) =>
    values.length > 1
      ? `${name(dimension)} in (${values.map(literal).join(", ")})`
      : `${name(dimension)} = ${literal(values[0])}`,
  );
  if (search) {
    const whole = `concat_ws(':', ${keyDimensions(by).map(name).join(", ")})`;
    conditions.push(`locate(lower(${literal(search)}), lower(${whole})) > 0`);
  }
  if (hasWindows()) {
    conditions.push(`time >= ${literal(covered.start)} and time < ${literal(covered.end)}`);
  }
  const where = conditions.length ? [`where ${conditions.join("\n  and ")}`] : [];
  const from = `from ${name(status().name)}`;
  return [`select ${columns.join(",\n  ")}`, from, ...where, ...clauses].join("\n");
}

export const totalsSql = (query, covered) => select(measures().map(merged), query, covered);

export function comparisonSql(query, ...totals) {
  const selects = totals.map((total) =>
    select([`${literal(total.part)} as part`, ...measures().map(merged)], query, total),
  );
  return selects.every(Boolean) ? selects.join("\nunion all\n") : null;
}

export function tableSql(query, covered) {
  const [groups, listed] = [query.by.map(name), query.measure ? [query.measure] : measures()];
  const [own, direction = "desc"] = query.order.split(":");
  const order = [`${groups.length + listed.indexOf(own) + 1} ${direction}`, ...groups];
  const clauses = [`group by ${groups.join(", ")}`, `order by ${order.join(", ")}`];
  return select([...groups, ...listed.map(merged)], query, covered, ...clauses);
}

export function seriesSql(query, step, points) {
  const start = step.window === step.hop && windowStart(step, points);
  const covered = { start: points[0].start, end: points.at(-1).end };
  const columns = [`${start} as window_start`, merged(query.measure)];
  return start ? select(columns, query, covered, "group by 1", "order by 1") : null;
}

/** By the zone's calendar, unless its clock could repeat a window, or else by the second. */
function windowStart({ window, timezone }, points) {
  const { units, noun, ms, months } = lengthOf(window);
  const isRound = months ? 12 % months === 0 : DAY_MS % ms === 0 || ms === 7 * DAY_MS;
  if (isRound && (timezone === "UTC" || ms > HOUR_MS)) {
    const clock = timezone === "UTC" ? "time" : `convert_tz(time, 'UTC', ${literal(timezone)})`;
    return `time_bucket(interval ${units} ${noun}, ${clock})`;
  }
  const [seconds, offset] = [ms / 1000, (((points[0].ms % ms) + ms) % ms) / 1000];
  const isEven = points.every((point) => point.endMs - point.ms === ms);
  if (!(isEven && Number.isInteger(seconds) && Number.isInteger(offset))) return null;
  const since = offset ? `(unix_timestamp(time) - ${offset})` : "unix_timestamp(time)";
  return `from_unixtime(floor(${since} / ${seconds}) * ${seconds}${offset ? ` + ${offset}` : ""})`;
}
