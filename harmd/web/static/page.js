// Keeps the page current by fetching it again. The server has escaped all text, and does all the drawing.
"use strict";

const REFRESH_MS = 2000;
const PATIENCE_MS = 10000;
let shown = document.querySelector("main").innerHTML;

function show(fresh) {
  const markup = fresh.innerHTML;
  if (markup === shown) return;
  const main = document.querySelector("main");
  const scrolled = [...main.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  const focused = main.contains(document.activeElement) ? document.activeElement.id : "";
  main.replaceWith(fresh);
  fresh.querySelectorAll(".scroll").forEach((box, index) => { box.scrollLeft = scrolled[index] ?? 0; });
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
  shown = markup;
}

async function refresh() {
  const reply = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (reply.status === 401) return location.reload();
  show(new DOMParser().parseFromString(await reply.text(), "text/html").querySelector("main"));
}

async function keepCurrent() {
  // A selection means that someone is copying a figure, so it is left in place until they are done.
  if (!document.hidden && getSelection().isCollapsed) {
    const answered = await refresh().then(() => true, () => false);
    document.getElementById("lost").hidden = answered;
  }
  setTimeout(keepCurrent, REFRESH_MS);
}

setTimeout(keepCurrent, REFRESH_MS);
