// The arrow keys move among the hours of "When?", so that each party's week is one stop for the Tab key.
"use strict";

document.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -24, ArrowDown: 24 }[event.key];
  if (!step || event.altKey || !event.target.matches(".hours td")) return;
  event.preventDefault();
  const hours = [...event.target.closest("tbody").querySelectorAll("td")];
  let next = hours.indexOf(event.target) + step;
  while (hours[next] && !hours[next].id) next += step;
  hours[next]?.focus();
});
