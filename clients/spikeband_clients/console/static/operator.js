import { showActivity } from "./activity.js";
import { connectArray, redrawArray } from "./array.js";
import { connectBanner, showBanner } from "./banner.js";
import { connectDecoderPanel, showDecoderPanel } from "./decoder-panel.js";
import { onNextFrame } from "./drawing.js";
import { byId } from "./elements.js";
import { retry } from "./freeze.js";
import { showHealth } from "./health.js";
import { follow, isCursor, live, token } from "./link.js";
import { showResults } from "./results.js";
import { connectScope, redrawScope } from "./scope.js";
import { subjectScreen } from "./screen.js";
import { connectSettings, showSettings } from "./settings.js";
import { connectSteering, drawPad } from "./steering.js";
import { connectTaskPanel, showTaskPanel } from "./task-panel.js";
import { drawTraces } from "./traces.js";
import { remember } from "./trail.js";

connectBanner();
connectTaskPanel();
connectDecoderPanel();
connectArray();
connectSteering();
connectSettings();
connectScope();

const redrawScreen = subjectScreen(document.querySelector(".screen"));
const redraw = onNextFrame(() => {
  drawTraces(byId("traces"));
  byId("flexion").hidden = isCursor();
  if (live.mayAct) byId("report").href = `/report?token=${encodeURIComponent(token)}`;
  else byId("report").removeAttribute("href");
  drawPad();
  showTaskPanel();
  showDecoderPanel();
  showSettings();
  showResults();
});

follow("operator", (news) => {
  retry();
  if (news.position) remember(news.position, live.task);
  if ("status" in news) {
    showBanner(); // not left to a frame: a hidden tab gets none, and its title must warn
    showHealth();
  }
  if ("status" in news || "levels" in news) redrawArray();
  if ("status" in news || news.signal) redrawScope();
  if ("history" in news) showActivity();
  redrawScreen();
  redraw();
});
