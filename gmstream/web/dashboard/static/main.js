// The dashboard: each panel has a feed of replies, and the whole page is drawn from those.

// Panels load in the order of these imports, so ranking many keys does not hold up the charts.
import {
  hasSimilarity,
  hasWindows,
  isFile,
  isSketch,
  measure,
  outline,
  status,
  statusError,
  streams,
} from "./stream.js";
import "./panels/filter-form.js";
import { drawSummary } from "./panels/summary.js";
import { alerts, firingCount } from "./panels/alerts.js";
import { drawTimelines } from "./panels/timelines.js";
import { drawIds, hasIds } from "./panels/ids.js";
import { drawKeys, isOneTotal } from "./panels/keys.js";
import { drawExpression } from "./panels/expression.js";
import { drawRejections, rejections } from "./panels/rejections.js";
import { drawHeatMap, drawSimilar } from "./panels/similarity.js";

import { hasUnknownDimension } from "./dimensions.js";
import { forgetAllBut, nudge, poll } from "./feeds.js";
import { drawHeader } from "./header.js";
import { drawHealth } from "./health.js";
import { drawAlerts } from "./panels/alert-list.js";
import { drawDimensionBar, needsDimensionBar } from "./panels/dimension-bar.js";
import { drawToken } from "./token.js";
import { view } from "./view.js";

let shownStream, shownKeys;

/** Replies about another stream, measure, grouping or filter would be misread. */
function forgetOtherKeys() {
  const keys = JSON.stringify([measure(), view.by, view.filter]);
  if (status()?.name !== shownStream) forgetAllBut(streams);
  else if (keys !== shownKeys) forgetAllBut(streams, outline, alerts, rejections);
  [shownStream, shownKeys] = [status()?.name, keys];
}

function draw() {
  forgetOtherKeys();
  const alarm = firingCount() ? `(${firingCount()}) ` : "";
  document.title = shownStream ? `${alarm}${shownStream} · gmstream` : "gmstream";

  drawToken();
  const hasEvents = drawHealth();
  drawHeader(hasEvents);
  const hasAnswers = hasEvents && !hasUnknownDimension();
  const hasKeys = hasAnswers && !isOneTotal();
  const hasSets = hasKeys && isSketch();
  const hasCharts = hasAnswers && hasWindows();
  const hasRejections = hasEvents || (!statusError() && status()?.rejected > 0);
  const parts = [
    ["#board", hasRejections],
    ["#dimensions", hasEvents && needsDimensionBar(), drawDimensionBar],
    ["#summary, #widened", hasAnswers, drawSummary],
    ["#keys", hasKeys, drawKeys],
    ["#similar", hasSets && hasSimilarity(), drawSimilar],
    ["#heat", hasSets && hasSimilarity(), drawHeatMap],
    ["#expression", hasSets, drawExpression],
    ["#alerts", hasEvents && !isFile(), drawAlerts],
    ["#rejections", hasRejections, drawRejections],
    ["#drift", hasCharts && hasSimilarity()],
    ["#series", hasCharts, drawTimelines], // once their width is settled
    ["#ids", hasAnswers && isSketch() && hasIds(), drawIds],
  ];
  for (const [selector, isShown, drawPart] of parts) {
    for (const part of document.querySelectorAll(selector)) part.hidden = !isShown;
    if (isShown) drawPart?.();
  }
}

addEventListener("hashchange", () => {
  draw();
  nudge();
});
poll(streams, statusError, draw);
