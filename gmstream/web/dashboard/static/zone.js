// Time zones. A "reading" is what a zone's clock shows, as milliseconds since it showed 1970.

export const HOUR_MS = 3_600_000;
export const DAY_MS = 24 * HOUR_MS;

const OFFSET = /([+-])(\d\d):?(\d\d)?(?::(\d\d))?$/;
const known = new Map();

export class Zone {
  /** `name` is such as "Europe/Paris" or "+05:45". Gives null if the browser does not know it. */
  static named(name) {
    if (!known.has(name)) known.set(name, name ? find(name) : null);
    return known.get(name);
  }

  /** `offset(ms)` is how far the clock is ahead of UTC at a time. */
  constructor(name, offset) {
    Object.assign(this, { name, offset });
  }

  reading(ms) {
    return ms + this.offset(ms);
  }

  /** A date whose UTC fields are the zone's. */
  date(ms) {
    return new Date(this.reading(ms));
  }

  /** Each time at which the clock has a reading, or the time at which it skips it. */
  instants(reading) {
    const offsets = new Set([this.offset(reading - DAY_MS), this.offset(reading + DAY_MS)]);
    const tried = [...offsets].map((offset) => reading - offset).sort((a, b) => a - b);
    const found = tried.filter((ms) => this.reading(ms) === reading);
    if (found.length) return found;
    let [before, after] = [tried[0], tried.at(-1)];
    while (after - before > 1) {
      const middle = Math.floor((before + after) / 2);
      if (this.reading(middle) < reading) before = middle;
      else after = middle;
    }
    return [after];
  }

  /** Also where the clocks skip midnight, and only once where they repeat it. */
  beginsDay(ms) {
    return Math.floor(this.reading(ms) / DAY_MS) > Math.floor(this.reading(ms - 1) / DAY_MS);
  }

  /** Such as "UTC+02:00". */
  offsetName(ms) {
    const offset = this.offset(ms);
    return `UTC${offset < 0 ? "-" : "+"}${new Date(Math.abs(offset)).toISOString().slice(11, 16)}`;
  }
}

export const UTC = new Zone("UTC", () => 0);
export const BROWSER_ZONE = Zone.named(new Intl.DateTimeFormat().resolvedOptions().timeZone) ?? UTC;

/** The same day and time in another month, or on its last day if it has no such day. */
export function addMonths(reading, months) {
  const date = new Date(reading);
  const day = date.getUTCDate();
  date.setUTCMonth(date.getUTCMonth() + months);
  if (date.getUTCDate() !== day) date.setUTCDate(0);
  return date.getTime();
}

function find(name) {
  if (/^[+-]/.test(name)) return new Zone(name, () => parseOffset(name));
  try {
    const options = { timeZone: name, timeZoneName: "longOffset" };
    const { format } = new Intl.DateTimeFormat("en", options);
    return new Zone(name, (ms) => parseOffset(format(ms)));
  } catch {
    return null;
  }
}

/** The offset that ends a text. "GMT" alone has none. */
function parseOffset(text) {
  const [, sign, hours = 0, minutes = 0, seconds = 0] = OFFSET.exec(text) ?? [];
  return (sign === "-" ? -1000 : 1000) * (hours * 3600 + minutes * 60 + Number(seconds));
}
