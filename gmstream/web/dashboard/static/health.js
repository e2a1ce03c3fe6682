// The state of the worker and its stream, and what the page says when there is no board to show.

import { $, banner, html, patch } from "./dom.js";
import { count, duration, moment, sentence, toSecond } from "./format.js";
import { streamLink } from "./header.js";
import { firingElsewhere } from "./panels/alerts.js";
import { isFile, outline, shownZone, status, statusError, streams, topics } from "./stream.js";
import { view } from "./view.js";

const TROUBLES = {
  0: ["Unreachable", "bad", "Check that it is running."],
  401: ["Locked", "idle"],
  503: ["Recovering", "warn", "Answers resume once every partition is back."],
};

const STATES = {
  live: ["Live", "good"],
  rejecting: ["Rejecting", "bad"],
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
  patch($("#banner"), error && hasBoard && banner(tone, null, explanation, stale));
  patch(
    $("#stalls"),
    status() && !streams.isOld && [stalls(), receivers(), lost(), hasBoard && activity()],
    !streams.isOld && otherStreams(),
  );

  const instead = error
    ? notice(label, paragraph(explanation), paragraph("This page keeps trying."))
    : emptiness();
  $("#notice").hidden = hasBoard || isLocked || !instead;
  patch($("#notice"), instead);
  return hasBoard;
}

function calm() {
  if (streams.isOld) return ["Connecting", "idle"]; // as when the tab has been hidden
  if (status() && isFile()) return ["From files", "idle"];
  return STATES[status()?.state] ?? [streams.data ? "Connected" : "Connecting", "idle"];
}

function activity() {
  const { state, error, lag, time, settings } = status();
  if (error) return null;
  if (state === "rejecting") {
    const since = time && ` Stream time stands at ${moment(toSecond(time), shownZone())}.`;
    return banner("bad", "Every new event is being rejected", "Rejections says why.", since);
  }
  if (state !== "catching_up") return null;
  return banner(
    "warn",
    `Catching up${lag ? `, with ${count(lag, "message")} to read` : ""}`,
    "The figures lack the newest events",
    settings.alerts ? ", and alerts may be about the past." : ".",
  );
}

function receivers() {
  return status().failing_receivers.map(({ kind, origin, detail, seconds }) => {
    const heading = `The ${kind} at ${origin} has been failing for ${duration(seconds)}`;
    return banner("bad", heading, sentence(detail));
  });
}

/** A banner for each cause, with the partitions that it has stalled and the longest time. */
function stalls() {
  const groups = Map.groupBy(status().stalls, ({ topic, cause }) => JSON.stringify([topic, cause]));
  return [...groups.values()].map((group) => {
    const [{ topic, cause, detail, seconds }] = group.toSorted((a, b) => b.seconds - a.seconds);
    const numbers = group.map((each) => each.partition).join(", ");
    const subject = `Partition${group.length > 1 ? "s" : ""} ${numbers} of ${topic}`;
    // With these two causes events are still counted, but no window closes.
    const what = {
      monitor: "Results and alerts: held back",
      slow_clock: `${subject}: holding back results and alerts`,
    }[cause];
    const heading = `${what ?? `${subject}: stalled`} for ${duration(seconds)} (${cause})`;
    return banner("bad", heading, sentence(detail));
  });
}

/** It goes once the windows that lack those messages have expired. */
function lost() {
  const messages = status().left_out?.lost;
  const cause = "They were deleted or skipped before they were read";
  const text = `${cause}, so figures for their time are incomplete.`;
  return messages > 0 && banner("warn", `Lost ${count(messages, "message")}`, text);
}

/** A link to each other stream that needs someone's attention. */
function otherStreams() {
  const firing = firingElsewhere.data ?? new Map();
  const troubled = (streams.data ?? []).flatMap((each) => {
    const alerts = firing.has(each.name) && firingElsewhere.isOld ? null : firing.get(each.name);
    const troubles = [
      alerts > 0 && `has ${count(alerts, "alert")} firing`,
      alerts === null && "does not say which alerts are firing",
      each.stalls.length ? "is stalled" : each.error && "is recovering",
      !each.error && each.state === "rejecting" && "is rejecting every event",
      each.failing_receivers.length > 0 && "cannot send its alerts",
    ].filter(Boolean);
    if (each === status() || !troubles.length) return [];
    return html("a", { href: streamLink(each) }, `${each.name} ${troubles.join(" and ")}`);
  });
  const tone = [...firing.values()].some(Boolean) ? "bad" : "warn";
  const list = troubled.map((link, place) => [place > 0 && ", ", link]);
  return troubled.length > 0 && banner(tone, null, "Other streams: ", list, ".");
}

const notice = (heading, ...rest) => [html("h2", {}, heading), rest];
const paragraph = (...text) => html("p", {}, text);

/** Why there is no board, while the worker answers. */
function emptiness() {
  if (!streams.data) return null;
  if (!status()) {
    const wanted = view.stream === null ? "" : ` named “${view.stream}”`;
    const advice = streams.data.length > 0 && paragraph("Choose one of those above.");
    return notice(`This worker has no stream${wanted}`, advice);
  }
  const { accepted, filtered, rejected, lag, settings } = status();
  if (accepted) return notice("No events are retained", paragraph("All have expired."));
  if (filtered) {
    const { where, from } = settings;
    return notice(
      `Every event so far was filtered out${rejected ? " or rejected" : ""}`,
      paragraph(
        `The stream has left out ${count(filtered, "event")}. It counts only those`,
        from && ` from ${moment(toSecond(from))} UTC on`,
        where ? " for which this is true:" : ".",
      ),
      where && html("pre", {}, where),
    );
  }
  if (rejected) {
    const advice =
      "Check that the stream’s key, id, weight and time name fields that its events have.";
    return notice("Every event so far was rejected", paragraph(advice));
  }
  const advice = lag
    ? `The worker has ${count(lag, "message")} still to read.`
    : "This page fills in as soon as one arrives. To send a file:";
  const command = `gmstream send FILE --broker HOST:PORT --topic ${topics()[0]}`;
  return notice("Waiting for the first event", paragraph(advice), !lag && html("pre", {}, command));
}
