// The dashboard: each panel has a feed of replies, and the whole page is drawn from those.

// Panels load in the order of these imports, so ranking many keys does not hold up the charts.
import { hasWindows, isFile, status, streams } from "./stream.js";
import { drawSummary } from "./panels/summary.js";
import { drawAlerts, firing } from "./panels/alerts.js";
import { drawTimelines } from "./panels/timelines.js";
import { drawKeys, isOneTotal } from "./panels/keys.js";
import { drawExpression } from "./panels/expression.js";
import { drawRejections } from "./panels/rejections.js";
import { drawHeatMap, drawSimilar } from "./panels/similarity.js";

import { forgetAllBut, nudge, poll } from "./feeds.js";
import { drawHeader } from "./header.js";
import { drawHealth } from "./health.js";
import { drawToken } from "./token.js";

let shownStream;

function draw() {
  if (status()?.name !== shownStream) forgetAllBut(streams);
  shownStream = status()?.name;
  const alarm = firing().length ? `(${firing().length}) ` : "";
  document.title = shownStream ? `${alarm}${shownStream} · gmstream` : "gmstream";

  drawToken();
  const hasEvents = drawHealth();
  drawHeader(hasEvents);
  const hasKeys = hasEvents && !isOneTotal();
  const hasCharts = hasEvents && hasWindows();
  const hasRejections = hasEvents || (!streams.error && status()?.rejected > 0);
  const parts = [
    ["#board", hasRejections],
    ["#summary", hasEvents, drawSummary],
    ["#keys", hasKeys, drawKeys],
    ["#similar", hasKeys, drawSimilar],
    ["#heat", hasKeys, drawHeatMap],
    ["#expression", hasKeys, drawExpression],
    ["#alerts", hasEvents && !isFile(), drawAlerts],
    ["#rejections", hasRejections, drawRejections],
    ["#series, #drift", hasCharts, drawTimelines], // last, once their width is settled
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
poll(streams, draw);
