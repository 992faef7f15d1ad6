import { tell } from "./activity.js";
import { connectArray, redrawArray } from "./array.js";
import { connectControls, showControls } from "./controls.js";
import { onNextFrame } from "./drawing.js";
import { byId } from "./elements.js";
import { showHealth } from "./health.js";
import { remember } from "./history.js";
import { follow, isBiofeedback, live } from "./link.js";
import { showResults } from "./results.js";
import { connectScope, redrawScope } from "./scope.js";
import { subjectScreen } from "./screen.js";
import { connectSettings, showSettings } from "./settings.js";
import { connectSteering, drawPad } from "./steering.js";
import { drawTraces } from "./traces.js";

connectControls();
connectArray();
connectSteering();
connectSettings();
connectScope();

const redrawScreen = subjectScreen(document.querySelector(".screen"));
const redraw = onNextFrame(() => {
  drawTraces(byId("traces"));
  byId("flexion").hidden = isBiofeedback();
  drawPad();
  showControls();
  showSettings();
  showResults();
});

follow("operator", (news) => {
  if (news.position) remember(news.position, live.task);
  if ("status" in news) showHealth(); // not left to a frame: a hidden tab gets none, and its title must warn
  if ("status" in news || "levels" in news) redrawArray();
  if ("status" in news || news.signal) redrawScope();
  if (news.trouble) tell(`The task stopped: ${news.trouble.data?.because}`, "failed");
  redrawScreen();
  redraw();
});
