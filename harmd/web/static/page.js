// Keeps the page current by fetching it again. The server has escaped all text, and does all the drawing.
"use strict";

const REFRESH_MS = 2000;
const PATIENCE_MS = 10000;

// Only the parts that changed are replaced, so that a tooltip or a scrolled table elsewhere stays as it is.
function show(fresh) {
  const main = document.querySelector("main");
  const focused = document.activeElement.id;
  const [before, after] = [[...main.children], [...fresh.children]];
  if (before.length !== after.length) main.replaceChildren(...after);
  else before.forEach((part, index) => { if (!part.isEqualNode(after[index])) replace(part, after[index]); });
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

function replace(part, fresh) {
  const scrolled = [...part.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  part.replaceWith(fresh);
  fresh.querySelectorAll(".scroll").forEach((box, index) => { box.scrollLeft = scrolled[index] ?? 0; });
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
