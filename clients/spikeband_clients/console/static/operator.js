import { connectArray, redrawArray } from "./array.js";
import { connectControls, showControls } from "./controls.js";
import { onNextFrame } from "./drawing.js";
import { byId } from "./elements.js";
import { showHealth } from "./health.js";
import { remember } from "./history.js";
import { follow, isBiofeedback, live } from "./link.js";
import { showResults } from "./results.js";
import { subjectScreen } from "./screen.js";
import { connectSteering, drawPad } from "./steering.js";
import { drawTraces } from "./traces.js";

connectControls();
connectArray();
connectSteering();

const redrawScreen = subjectScreen(document.querySelector(".screen"));
const redraw = onNextFrame(() => {
  drawTraces(byId("traces"));
  byId("flexion").hidden = isBiofeedback();
  drawPad();
  showControls();
  showResults();
});

follow("operator", (news) => {
  if (news.position) remember(news.position, live.task);
  if ("status" in news) showHealth(); // not left to a frame: a hidden tab gets none, and its title must warn
  if ("status" in news || "levels" in news) redrawArray();
  redrawScreen();
  redraw();
});
