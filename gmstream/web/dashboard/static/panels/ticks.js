// Round values for a chart's axes.

import { MONTHS, clock, milliseconds } from "../format.js";
import { DAY_MS, HOUR_MS, addMonths } from "../zone.js";

const MONDAY_MS = 4 * DAY_MS;
const STEPS_MS = "10ms 100ms 1s 2s 5s 10s 15s 30s 1m 2m 5m 10m 15m 30m 1h 3h 6h 12h 1d 2d 7d 14d"
  .split(" ")
  .map(milliseconds);
const STEPS_MONTHS = [1, 2, 3, 6, 12, 24, 60, 120, 600, 1200, 12_000];

/** From `least` or less to `most` or more, in about five steps. 0 lies between the two. */
export function valueTicks(least, most) {
  if (least === most) return [0, 1];
  const power = 10 ** Math.floor(Math.log10((most - least) / 5));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power * 5 >= most - least);
  const first = Math.floor(least / step);
  return Array.from({ length: Math.ceil(most / step) - first + 1 }, (_, n) => (first + n) * step);
}

/** At most about `room` of `[ms, label]` at a zone's round times, about `leastMs` or more apart. */
export function timeTicks(startMs, endMs, zone, room, leastMs) {
  const wantedMs = Math.max((endMs - startMs) / room, leastMs);
  const stepMs = STEPS_MS.find((each) => each >= wantedMs);
  const ticks = stepMs
    ? clockTicks(startMs, endMs, zone, stepMs)
    : monthTicks(startMs, endMs, zone, wantedMs / (30.5 * DAY_MS));
  const shown = [...new Map(ticks)].filter(([ms]) => startMs <= ms && ms <= endMs);
  return shown.sort(([a], [b]) => a - b);
}

/** A repeated reading has two ticks if they are up to an hour apart, as it begins two windows. */
function clockTicks(startMs, endMs, zone, stepMs) {
  const ticks = [];
  for (const offsetMs of new Set([zone.offset(startMs), zone.offset(endMs)])) {
    const first = Math.ceil((startMs + offsetMs - MONDAY_MS) / stepMs) * stepMs + MONDAY_MS;
    for (let reading = first; reading <= endMs + offsetMs; reading += stepMs) {
      for (const ms of zone.instants(reading).slice(0, stepMs <= HOUR_MS ? 2 : 1)) {
        const date = zone.date(ms);
        const dayName = `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
        if (zone.beginsDay(ms)) ticks.push([ms, dayName]);
        else if (zone.reading(ms) === reading) ticks.push([ms, clock(ms, zone, stepMs < 60_000)]);
      }
    }
  }
  return ticks;
}

function monthTicks(startMs, endMs, zone, wantedMonths) {
  const step = STEPS_MONTHS.find((each) => each >= wantedMonths) ?? STEPS_MONTHS.at(-1);
  const ticks = [];
  const first = new Date(0).setUTCFullYear(zone.date(startMs).getUTCFullYear());
  for (let reading = first; reading <= zone.reading(endMs); reading = addMonths(reading, step)) {
    const date = new Date(reading);
    const label = date.getUTCMonth() ? MONTHS[date.getUTCMonth()] : date.getUTCFullYear();
    ticks.push([zone.instants(reading)[0], label]);
  }
  return ticks;
}
