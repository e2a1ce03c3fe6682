// Keeping the page fresh while going easy on the worker: one request at a time, none from a
// hidden tab, none for what cannot have changed, and fewer of those that are slow.

const LEAST_REST_MS = 2_000;
const MOST_REST_MS = 120_000;
const REST_PER_WORK = 20;
const REST_PER_WAIT = 2;

const feeds = [];
let wake = () => {};

/** One thing that the page asks for again and again. Feeds made earlier go first. */
export class Feed {
  data = null;
  error = null;
  #asked;
  #version;
  #restsUntil = 0;

  /**
   * `subject()` is what the user wants: it is loaded at once when that changes, and not at all
   * while it is null. After a rest it is loaded again, unless it has a `version()` that is the same.
   */
  constructor({ subject, load, version = () => Symbol(), isCheap = false }) {
    Object.assign(this, { subject: () => JSON.stringify(subject()), load, version, isCheap });
    feeds.push(this);
  }

  /** Whether `data` and `error` are about an earlier subject. */
  get isBehind() {
    return this.subject() !== "null" && this.subject() !== this.#asked;
  }

  get dueAt() {
    const mayPass = this.error && (this.error.status === 0 || this.error.status === 503);
    const isCurrent = !mayPass && this.version() === this.#version;
    return this.subject() === "null" || isCurrent ? Infinity : this.#restsUntil;
  }

  forget() {
    this.data = this.error = this.#asked = null;
  }

  async refresh() {
    const [subject, version, began] = [this.subject(), this.version(), performance.now()];
    const [data, error] = await this.load().then(
      (loaded) => [loaded, null],
      (failure) => [null, failure],
    );
    if (subject !== this.subject()) return;
    if (!error || subject !== this.#asked) this.data = data;
    [this.error, this.#asked, this.#version] = [error, subject, version];
    const restPerMs = error || this.isCheap ? REST_PER_WAIT : REST_PER_WORK;
    const rest = (performance.now() - began) * restPerMs;
    this.#restsUntil = performance.now() + Math.min(Math.max(rest, LEAST_REST_MS), MOST_REST_MS);
  }
}

export function forgetAllBut(...kept) {
  for (const feed of feeds) if (!kept.includes(feed)) feed.forget();
}

/** Look again at what is wanted. */
export const nudge = () => wake();

/** Refresh for ever, and `draw` after each reply. While `gateError()`, only `gate` is asked. */
export async function poll(gate, gateError, draw) {
  document.addEventListener("visibilitychange", nudge);
  for (;;) {
    const wanted = document.hidden ? [] : gateError() ? [gate] : feeds;
    const soonest = Math.min(...wanted.map((feed) => feed.dueAt));
    const next =
      wanted.find((feed) => feed.isBehind) ??
      wanted.find((feed) => feed.dueAt === soonest && soonest <= performance.now());
    if (next) {
      await next.refresh();
      await Promise.resolve().then(draw).catch(reportError); // a fault must not end the updates
    } else {
      await sleep(soonest - performance.now());
    }
  }
}

function sleep(ms) {
  return new Promise((resolve) => {
    const timer = Number.isFinite(ms) ? setTimeout(resolve, ms) : undefined;
    wake = () => {
      clearTimeout(timer);
      resolve();
    };
  });
}
