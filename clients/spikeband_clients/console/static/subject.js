import { remember } from "./trail.js";
import { connectFreeze, retry } from "./freeze.js";
import { follow, live } from "./link.js";
import { subjectScreen } from "./screen.js";

const redraw = subjectScreen(document.querySelector(".screen"));
connectFreeze(redraw);

follow("subject", (news) => {
  retry();
  if (news.position) remember(news.position, live.task);
  redraw();
});

// A browser goes full screen only in answer to a click or a key.
const fillScreen = () => document.fullscreenElement || document.documentElement.requestFullscreen();
addEventListener("click", fillScreen);
addEventListener("keydown", ({ key }) => key === "Enter" && fillScreen());
