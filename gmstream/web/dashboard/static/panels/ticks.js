// Round values for a chart's axes.

import { MONTHS, clock, milliseconds } from "../format.js";

const DAY_MS = milliseconds("1d");
const MONDAY_MS = 4 * DAY_MS;
const STEPS_MS = "10ms 100ms 1s 2s 5s 10s 15s 30s 1m 2m 5m 10m 15m 30m 1h 3h 6h 12h 1d 2d 7d 14d"
  .split(" ")
  .map(milliseconds);
const STEPS_MONTHS = [1, 2, 3, 6, 12, 24, 60, 120, 600, 1200, 12_000];

/** From 0 to at least `most`, in up to five steps. */
export function valueTicks(most) {
  if (!most) return [0, 1];
  const power = 10 ** Math.floor(Math.log10(most / 5));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power * 5 >= most);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
}

/** At most about `room` of `[ms, label]`, none closer together than `leastMs`. */
export function timeTicks(startMs, endMs, room, leastMs) {
  const wantedMs = Math.max((endMs - startMs) / room, leastMs);
  const stepMs = STEPS_MS.find((each) => each >= wantedMs);
  if (!stepMs) return monthTicks(startMs, endMs, wantedMs / (30.5 * DAY_MS));
  const ticks = [];
  const firstMs = Math.ceil((startMs - MONDAY_MS) / stepMs) * stepMs + MONDAY_MS;
  for (let ms = firstMs; ms <= endMs; ms += stepMs) {
    const date = new Date(ms);
    const time = clock(ms, stepMs < 60_000);
    ticks.push([ms, ms % DAY_MS ? time : `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`]);
  }
  return ticks;
}

function monthTicks(startMs, endMs, wantedMonths) {
  const step = STEPS_MONTHS.find((each) => each >= wantedMonths) ?? STEPS_MONTHS.at(-1);
  const ticks = [];
  const date = new Date(0);
  date.setUTCFullYear(new Date(startMs).getUTCFullYear());
  for (; date <= endMs; date.setUTCMonth(date.getUTCMonth() + step)) {
    const label = date.getUTCMonth() ? MONTHS[date.getUTCMonth()] : date.getUTCFullYear();
    if (date >= startMs) ticks.push([date.getTime(), label]);
  }
  return ticks;
}
