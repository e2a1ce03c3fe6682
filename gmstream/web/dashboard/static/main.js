// The dashboard: each panel has a feed of replies, and the whole page is drawn from those.

// Panels load in the order of these imports, so ranking many keys does not hold up the charts.
import {
  hasSimilarity,
  hasWindows,
  isFile,
  isSketch,
  isStatusOld,
  outline,
  status,
  streams,
} from "./stream.js";
import "./panels/filter-form.js";
import { drawCoverage, drawFacts, drawTotals } from "./panels/summary.js";
import { drawTimelines } from "./panels/timelines.js";
import { drawIds, hasIds } from "./panels/ids.js";
import { drawKeys, isOneTotal } from "./panels/keys.js";
import { drawComparison } from "./panels/compare.js";
import { drawTable, hasTable } from "./panels/table.js";
import { drawExpression } from "./panels/expression.js";
import { drawRejections } from "./panels/rejections.js";
import { drawHeatMap, drawSimilar } from "./panels/similarity.js";
import { drawCohorts } from "./panels/cohorts.js";

import { hasUnknownDimension } from "./dimensions.js";
import { nudge, poll } from "./feeds.js";
import { drawHeader } from "./header.js";
import { drawHealth } from "./health.js";
import { drawAlerts } from "./panels/alert-list.js";
import { alerts, firingCount, firingElsewhere } from "./panels/alerts.js";
import { drawDimensionBar, needsDimensionBar } from "./panels/dimension-bar.js";
import { bounds, isOutside } from "./range.js";
import { drawToken } from "./token.js";

function drawTitle() {
  const elsewhere = [...(firingElsewhere.data?.values() ?? [])];
  const firing = elsewhere.reduce((sum, each) => sum + each, firingCount());
  const alarm = isStatusOld() ? "(?) " : firing ? `(${firing}) ` : "";
  document.title = status() ? `${alarm}${status().name} · gmstream` : "gmstream";
}

function draw() {
  drawTitle();
  drawToken();
  const hasEvents = drawHealth();
  drawHeader(hasEvents);
  const hasRange = hasEvents && Boolean(outline.data);
  const hasAnswers = hasEvents && !hasUnknownDimension() && !(hasRange && isOutside(bounds()));
  const hasKeys = hasAnswers && !isOneTotal();
  const hasSets = hasKeys && isSketch();
  const hasCharts = hasAnswers && hasWindows();
  const hasRejections = hasEvents || status()?.rejected > 0;
  const hasAlerts = hasEvents ? !isFile() : alerts.data?.total > 0;
  const parts = [
    ["#board", hasRejections || hasAlerts],
    ["#dimensions", hasEvents && needsDimensionBar(), drawDimensionBar],
    ["#summary", hasEvents, drawFacts],
    ["#totals", hasAnswers, drawTotals],
    ["#coverage", hasRange, drawCoverage],
    ["#keys", hasKeys, drawKeys],
    ["#table", hasKeys && hasTable(), drawTable],
    ["#similar", hasSets && hasSimilarity(), drawSimilar],
    ["#heat", hasSets && hasSimilarity(), drawHeatMap],
    ["#expression", hasSets, drawExpression],
    ["#alerts", hasAlerts, drawAlerts],
    ["#rejections", hasRejections, drawRejections],
    ["#compare", hasCharts, drawComparison],
    ["#cohorts", hasCharts && isSketch(), drawCohorts],
    ["#drift", hasCharts && hasSimilarity()],
    ["#series", hasCharts, drawTimelines], // once their width is settled
    ["#ids", hasAnswers && isSketch() && hasIds(), drawIds],
  ];
  for (const [selector, isShown, drawPart] of parts) {
    document.querySelector(selector).hidden = !isShown;
    if (isShown) drawPart?.();
  }
}

addEventListener("hashchange", () => {
  draw();
  nudge();
});
poll(streams, isStatusOld, draw);
