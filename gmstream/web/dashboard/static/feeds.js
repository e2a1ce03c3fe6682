// Keeping the page fresh, and knowing when it is not. It goes easy on the worker: few requests at
// a time, none from a hidden tab, and fewer of those that are slow or cannot have changed.

const LEAST_REST_MS = 2_000;
const MOST_REST_MS = 120_000;
const REST_PER_WORK = 10;
const RECHECK_MS = 60_000; // a version may miss a change, such as a restart with other files
const MOST_AT_ONCE = 2;
const TICK_MS = 500;
const VITAL = { oldAfterMs: 6_000, timeoutMs: 15_000 };
const ORDINARY = { oldAfterMs: 15_000, timeoutMs: 90_000 }; // longer than a worker waits for peers

const feeds = [];
let step = () => {};
let isGateShut = () => false;

const now = () => performance.now();

/** One thing that the page asks for again and again. Feeds made earlier go first. */
export class Feed {
  /** When `data` was last known to be true. */
  trueAt = -Infinity;
  #last = {};
  #call = null;
  #restsUntil = 0;

  /**
   * `load(signal)` gets the data. `subject()` is what the user wants: it is loaded at once when that
   * changes, and not at all while it is null. Until then the last data stays, unless `meaning()` has
   * changed too, so that it would be misread. Data is still true while `version()` is the same.
   * A feed that `isVital` waits for no other, and is asked as often however slow it was.
   */
  constructor({ load, subject, meaning = () => null, version = () => Symbol(), isVital = false }) {
    Object.assign(this, { load, version, isVital }, isVital ? VITAL : ORDINARY);
    this.meaning = () => JSON.stringify(meaning());
    this.subject = (own = subject()) => own && this.meaning() + JSON.stringify(own);
    feeds.push(this);
  }

  get data() {
    return this.#last.meaning === this.meaning() ? this.#last.data : null;
  }

  get error() {
    return this.#last.meaning === this.meaning() ? this.#last.error : null;
  }

  /** Whether `data` and `error` are about an earlier subject. */
  get isBehind() {
    const subject = this.subject();
    return Boolean(subject) && subject !== this.#last.subject;
  }

  get ageMs() {
    return now() - this.trueAt;
  }

  /** Whether it has data that may no longer be true. */
  get isOld() {
    const isCutOff = this.error || (!this.isVital && isGateShut());
    return Boolean(this.data && (isCutOff || this.ageMs > this.oldAfterMs));
  }

  /** For how long its request has had no reply. Null if it has none under way. */
  get waitedMs() {
    return this.#call && now() - this.#call.began;
  }

  get dueAt() {
    if (this.#call || !this.subject()) return Infinity;
    if (this.isBehind) return 0;
    return Math.max(this.#restsUntil, this.#isCurrent ? this.#last.began + RECHECK_MS : 0);
  }

  get #isCurrent() {
    return !this.#last.error?.mayPass && this.version() === this.#last.version;
  }

  /** Drop a request that is no longer wanted, and note if the data was still true at a time. */
  review(time) {
    if (this.#call && this.#call.subject !== this.subject()) this.#call.stop.abort();
    if (this.#isCurrent) this.trueAt = Math.max(this.trueAt, time);
  }

  async refresh() {
    const asked = { subject: this.subject(), meaning: this.meaning(), version: this.version() };
    const [began, stop] = [now(), new AbortController()];
    this.#call = { ...asked, began, stop };
    const signal = AbortSignal.any([stop.signal, AbortSignal.timeout(this.timeoutMs)]);
    const [loaded, error] = await this.load(signal).then(
      (reply) => [reply, null],
      (failure) => [null, failure],
    );
    this.#call = null;
    if (stop.signal.aborted || asked.subject !== this.subject()) return;
    this.#last = { ...asked, began, error, data: error?.mayPass ? this.data : loaded };
    if (!error) this.trueAt = now();
    const restMs = error || this.isVital ? 0 : (now() - began) * (1 + REST_PER_WORK);
    this.#restsUntil = began + Math.min(Math.max(restMs, LEAST_REST_MS), MOST_REST_MS);
  }
}

/** Look again at what is wanted. */
export const nudge = () => step();

/**
 * Refresh for ever, and `draw` after each reply and while anything is old. Versions come from the
 * feed `gate`. While `isShut()`, they cannot be trusted, and only vital feeds are asked.
 */
export function poll(gate, isShut, draw) {
  isGateShut = isShut;
  step = () => {
    if (document.hidden) return;
    for (const feed of feeds) feed.review(isShut() ? -Infinity : gate.trueAt);
    const due = feeds.filter((feed) => feed.dueAt <= now()).sort((a, b) => a.dueAt - b.dueAt);
    for (const feed of due) {
      const asking = feeds.filter((each) => !each.isVital && each.waitedMs !== null).length;
      if (!feed.isVital && (isShut() || asking >= MOST_AT_ONCE)) continue;
      feed.refresh().then(draw).finally(step);
    }
  };
  setInterval(() => {
    step();
    const isAgeing = !gate.data || feeds.some((feed) => feed.isOld && feed.subject());
    if (isAgeing && !document.hidden) draw();
  }, TICK_MS);
  document.addEventListener("visibilitychange", step);
  step();
}
