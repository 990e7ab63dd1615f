// Keeps the page current, and follows its controls, by fetching it again. The server has escaped all text.
import { drawHistory, releaseCharts } from "./history.js";

const REFRESH_MS = 2000;
const PATIENCE_MS = 30000;

let fetching; // aborts the fetch that is under way
let shown = location.search;
let pressed = false;
let editing = false; // the period's form

const alike = (node, fresh) => node.nodeName === fresh.nodeName && node.id === fresh.id;

// Nodes are changed in place, so that focus, scrolling, an open fold and a half-typed date stay as they are.
function patch(node, fresh) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  if (node.matches(".explorable") || (editing && node.id === "period") || node.isEqualNode(fresh)) return;
  if (node.matches("details")) fresh.open = node.open;
  for (const name of node.getAttributeNames()) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  const ids = new Set([...fresh.children].map(({ id }) => id).filter(Boolean));
  let next = node.firstChild;
  const removeUntil = (end) => {
    while (next !== end) {
      const gone = next;
      next = next.nextSibling;
      releaseCharts(gone);
      gone.remove();
    }
  };
  for (const child of [...fresh.childNodes]) {
    let match = next;
    if (child.nodeType === Node.ELEMENT_NODE) while (match && !alike(match, child) && !ids.has(match.id)) match = match.nextSibling;
    if (match && alike(match, child)) {
      removeUntil(match);
      next = match.nextSibling;
      patch(match, child);
    } else node.insertBefore(child, next);
  }
  removeUntil(null);
}

// The page at an address, or nothing if a newer fetch took over or harmd did not answer.
async function fetched(address) {
  fetching?.abort();
  const own = (fetching = new AbortController());
  const patience = setTimeout(() => own.abort(), PATIENCE_MS);
  try {
    const reply = await fetch(address, { signal: own.signal });
    if (reply.status === 401) return location.reload();
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    const main = page.querySelector("main");
    document.getElementById("lost").hidden = Boolean(main);
    return main && { main, title: page.title, refused: reply.status === 400 };
  } catch {
    if (fetching === own) document.getElementById("lost").hidden = false;
  } finally {
    clearTimeout(patience);
    if (fetching === own) fetching = undefined;
  }
}

function changed(keys) {
  const query = new URLSearchParams(location.search);
  for (const [key, value] of Object.entries(keys)) value ? query.set(key, value) : query.delete(key);
  return `?${query}`.replaceAll("%3A", ":");
}

const draw = () => drawHistory((from, to) => go(changed({ from, to, hours: "" }))).catch(reportError);

function show({ main, title }) {
  patch(document.querySelector("main"), main);
  document.title = title;
  return draw();
}

// Shows another view without loading the page anew. A period that is refused is explained under its form.
async function go(address, isNew = true) {
  document.body.classList.add("busy");
  const page = await fetched(address);
  if (!fetching) document.body.classList.remove("busy");
  if (!page) return;
  const refusal = document.getElementById("refusal");
  if (page.refused && refusal && isNew) {
    editing = true;
    refusal.textContent = page.main.querySelector(".answer .notice").textContent;
    return;
  }
  if (isNew) history.pushState(null, "", address);
  shown = location.search;
  editing = false;
  const drawing = show(page);
  document.forms.period?.reset();
  await drawing;
}

async function keepCurrent() {
  // Someone who is dragging, or has selected a figure to copy it, is left alone until they are done.
  const isFree = () => !pressed && getSelection().type !== "Range";
  if (!document.hidden && !fetching && isFree()) {
    const page = await fetched(location.href);
    if (page && isFree()) await show(page);
  }
  setTimeout(keepCurrent, REFRESH_MS);
}

document.addEventListener("click", (event) => {
  const link = event.target.closest(".choices a[href^='?']");
  if (!link || link.hash || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  go(link.getAttribute("href"));
});
document.addEventListener("submit", (event) => {
  if (event.target.id !== "period") return;
  event.preventDefault();
  go(changed({ ...Object.fromEntries(new FormData(event.target)), hours: "" }));
});
// A date that is only half typed gives no input event.
for (const kind of ["input", "keydown"]) {
  document.addEventListener(kind, ({ target, key }) => { editing ||= target.form?.id === "period" && key !== "Tab"; });
}
addEventListener("pointerdown", ({ button }) => { pressed = button === 0; }, true);
for (const kind of ["pointerup", "pointercancel", "blur"]) addEventListener(kind, () => { pressed = false; });
addEventListener("popstate", () => { if (location.search !== shown) go(location.href, false); });
addEventListener("resize", draw);

draw();
if (!("stored" in document.body.dataset)) setTimeout(keepCurrent, REFRESH_MS);
