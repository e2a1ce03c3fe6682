// The state of the worker and its stream, and what the page says when there is no board to show.

import { $, html, patch } from "./dom.js";
import { count, duration, moment, sentence, toSecond } from "./format.js";
import { isFile, outline, status, statusError, streams, topics } from "./stream.js";
import { view } from "./view.js";

const TROUBLES = {
  0: ["Unreachable", "bad", "Check that it is running."],
  401: ["Locked", "idle"],
  503: ["Recovering", "warn", "Answers resume once every partition is back."],
};

const STATES = {
  live: ["Live", "good"],
  idle: ["Idle", "idle"],
  catching_up: ["Catching up", "warn"],
  stalled: ["Stalled", "bad"],
};

/** Gives whether there is a stream with events to show. */
export function drawHealth() {
  const error = statusError() ?? (status()?.start && outline.error);
  const trouble = error?.reply?.busy ? ["Busy", "warn"] : TROUBLES[error?.status];
  const [label, tone, advice] = error ? (trouble ?? ["Error", "bad"]) : calm();
  patch($("#health"), label);
  $("#health").className = tone;

  const isLocked = error?.status === 401;
  const hasBoard = !isLocked && Boolean(status()?.start);
  const explanation = error && [sentence(error.message), advice && ` ${advice}`];
  const stale = " The figures below are from before.";
  const banner = error && hasBoard && html("p", { class: `banner ${tone}` }, explanation, stale);
  patch($("#banner"), banner || null);
  patch(
    $("#stalls"),
    !streams.error && [stalls(), lost(), hasBoard && catchingUp(), otherStreams()],
  );
  $("#board").classList.toggle("stale", Boolean(error));

  const retrying = html("p", {}, "This page keeps trying.");
  const notice = error
    ? [html("h2", {}, label), html("p", {}, explanation), retrying]
    : emptiness();
  $("#notice").hidden = hasBoard || isLocked || !notice;
  patch($("#notice"), notice);
  return hasBoard;
}

function calm() {
  if (status() && isFile()) return ["From files", "idle"];
  return STATES[status()?.state] ?? [streams.data ? "Connected" : "Connecting", "idle"];
}

function catchingUp() {
  if (status()?.state !== "catching_up" || status().error) return null;
  const { lag, settings } = status();
  return html(
    "p",
    { class: "banner warn" },
    html("strong", {}, `Catching up${lag ? `, with ${count(lag, "message")} to read` : ""}. `),
    "The figures lack the newest events",
    settings.alerts ? ", and alerts may be about the past." : ".",
  );
}

/** A banner for each cause, with the partitions that it has stalled and the longest time. */
function stalls() {
  const groups = new Map();
  for (const stall of status()?.stalls ?? []) {
    const group = JSON.stringify([stall.topic, stall.cause]);
    groups.set(group, [...(groups.get(group) ?? []), stall]);
  }
  return [...groups.values()].map((group) => {
    const [{ topic, cause, detail, seconds }] = group.toSorted((a, b) => b.seconds - a.seconds);
    const numbers = group.map((each) => each.partition).join(", ");
    const subject = `Partition${group.length > 1 ? "s" : ""} ${numbers} of ${topic}`;
    // With these two causes events are still counted, but no window closes.
    const what = {
      monitor: "Results and alerts: held back",
      slow_clock: `${subject}: holding back results and alerts`,
    }[cause];
    const heading = `${what ?? `${subject}: stalled`} for ${duration(seconds)} (${cause}). `;
    return html("p", { class: "banner bad" }, html("strong", {}, heading), sentence(detail));
  });
}

/** It goes once the windows that lack those messages have expired. */
function lost() {
  const messages = status()?.left_out?.lost;
  if (!messages) return null;
  return html(
    "p",
    { class: "banner warn" },
    html("strong", {}, `Lost ${count(messages, "message")}. `),
    "They were deleted or skipped before they were read, so figures for their time are incomplete.",
  );
}

function otherStreams() {
  const troubles = (streams.data ?? [])
    .filter((each) => each !== status() && (each.stalls.length || each.error))
    .map(({ name, stalls }) => `${name} is ${stalls.length ? "stalled" : "recovering"}`);
  const text = `Other streams: ${troubles.join(", ")}.`;
  return troubles.length > 0 && html("p", { class: "banner warn" }, text);
}

function emptiness() {
  if (!streams.data) return null;
  if (!status()) {
    const wanted = view.stream === null ? "" : ` named “${view.stream}”`;
    const advice = streams.data.length > 0 && html("p", {}, "Choose one of those above.");
    return [html("h2", {}, `This worker has no stream${wanted}`), advice];
  }
  const { accepted, filtered, rejected, lag } = status();
  if (accepted)
    return [html("h2", {}, "No events are retained"), html("p", {}, "All have expired.")];
  if (filtered) return allFiltered();
  if (rejected) {
    return [
      html("h2", {}, "Every event so far was rejected"),
      html(
        "p",
        {},
        "Check that the stream’s key, id, weight and time name fields that its events have.",
      ),
    ];
  }
  return [
    html("h2", {}, "Waiting for the first event"),
    lag
      ? html("p", {}, `The worker has ${count(lag, "message")} still to read.`)
      : html("p", {}, "This page fills in as soon as one arrives. To send a file:"),
    !lag && html("pre", {}, `gmstream send FILE --broker HOST:PORT --topic ${topics()[0]}`),
  ];
}

function allFiltered() {
  const { settings, filtered, rejected } = status();
  const { where, from } = settings;
  return [
    html("h2", {}, `Every event so far was filtered out${rejected ? " or rejected" : ""}`),
    html(
      "p",
      {},
      `The stream has left out ${count(filtered, "event")}. It counts only those`,
      from && ` from ${moment(toSecond(from))} UTC on`,
      where ? " for which this is true:" : ".",
    ),
    where && html("pre", {}, where),
  ];
}
