// Show the view that the address names. Aborting a view's signal ends all that it started.

import { CREATION_LINK, parseLink, UPLOAD_LINK } from "./links.js";
import { listenForDrops } from "./upload/drop.js";
import { uploadView } from "./upload/view.js";
import { comparisonView } from "./views/comparison.js";
import { creationView } from "./views/creation.js";
import { listView } from "./views/list.js";
import { sessionView } from "./views/session.js";

const container = document.getElementById("view");
let leaving;

function show() {
  leaving?.abort();
  leaving = new AbortController();
  const { view, names } = parseLink(location.hash);
  const { signal } = leaving;
  if (view === "sessions") container.replaceChildren(sessionView(names[0], signal));
  else if (view === "compare") container.replaceChildren(comparisonView(names, signal));
  else if (location.hash === CREATION_LINK) container.replaceChildren(creationView(signal));
  else if (location.hash === UPLOAD_LINK) container.replaceChildren(uploadView(signal));
  else container.replaceChildren(listView(signal));
  document.title = `${container.querySelector("h1").textContent} · tdserve`;
}

function focusHeading() {
  container.querySelector("h1").focus({ preventScroll: true });
}

document.addEventListener("unlocked", focusHeading);
addEventListener("hashchange", () => {
  show();
  scrollTo(0, 0);
  focusHeading();
});
listenForDrops();
show();
