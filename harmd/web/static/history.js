// The charts over time, drawn by Plotly from the data of harmd/web/history.py. Until it has loaded, and
// without JavaScript, the server's own drawing of them stays in view. Across, the unit is one step.

const MARGIN = { l: 38, r: 14, t: 8, b: 24 };
const LEVEL_PX = 230;
const STRIP_PX = 52;
const NAME_PX = 24;
const TICK_PX = 80; // that a label of time needs
const PAGE_STEPS = 10;
const BY_TOUCH = matchMedia("(pointer: coarse)");
const DARK = matchMedia("(prefers-color-scheme: dark)");

let library;
let drawn; // what the charts now show
let data;
let cursor; // the figure and step whose values are shown

function loadLibrary() {
  return (library ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: "static/plotly.min.js" });
    script.onload = resolve;
    script.onerror = () => { library = undefined; script.remove(); reject(new Error("Plotly did not load")); };
    document.head.append(script);
  }));
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children); // a string becomes text, never markup
  return made;
}

function colour(name, className = "") {
  const probe = document.body.appendChild(element("i", className));
  const found = getComputedStyle(probe).getPropertyValue(name).trim();
  probe.remove();
  return found;
}

// Plotly reads tags and entities in its labels.
const asText = (name) => name.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

// Each unbroken run of the steps that `holds`.
function runs(holds) {
  const found = [];
  data.level.forEach((_, step) => {
    if (!holds(step)) return;
    if (found.at(-1)?.at(-1) === step - 1) found.at(-1).push(step);
    else found.push([step]);
  });
  return found;
}

const edge = (run, value) => run.flatMap((step) => [[step, value(step)], [step + 1, value(step)]]);

function trace(pieces, style) {
  const points = pieces.flatMap((piece) => [...piece, [null, null]]);
  return { type: "scatter", mode: "lines", x: points.map(([x]) => x), y: points.map(([, y]) => y), ...style };
}

const line = (holds, value, style) => trace(runs(holds).map((run) => edge(run, value)), style);

const area = (holds, lower, upper, style) =>
  trace(runs(holds).map((run) => [...edge(run, upper), ...edge(run, lower).reverse()]), { fill: "toself", mode: "none", ...style });

const shade = (holds, yref) =>
  runs(holds).map((run) => ({
    type: "rect", layer: "below", x0: run[0], x1: run.at(-1) + 1, yref: `${yref} domain`, y0: 0, y1: 1,
    fillcolor: colour("--soft"), opacity: 0.14, line: { width: 0 },
  }));

const upright = (more) => ({ fixedrange: true, gridcolor: colour("--rule"), zerolinecolor: colour("--soft"), ticklabelstandoff: 4, ...more });

function levelFigure() {
  const reach = { 1: data.level.map(() => 0), "-1": data.level.map(() => 0) };
  const traces = data.parties.flatMap(({ part, measured, colour: number }) => {
    const fillcolor = colour("--party", `party-${number}`);
    const hatched = { shape: "/", size: 6, solidity: 0.4, fgcolor: colour("--card"), fgopacity: 0.75, bgcolor: fillcolor };
    return [1, -1].flatMap((side) => {
      const holds = (step) => Math.sign(part[step]) === side;
      const inner = reach[side];
      const outer = (reach[side] = inner.map((pct, step) => pct + (holds(step) ? part[step] : 0)));
      const between = [(step) => inner[step], (step) => outer[step]];
      return [
        area((step) => holds(step) && measured[step], ...between, { fillcolor }),
        area((step) => holds(step) && !measured[step], ...between, { fillcolor, fillpattern: hatched }),
      ];
    });
  });
  traces.push(line((step) => data.level[step] !== null, (step) => data.level[step], { line: { color: colour("--ink"), width: 1.3 } }));
  const shapes = shade((step) => data.parties.every(({ share }) => share[step] === null), "y");
  return [traces, { height: LEVEL_PX, yaxis: upright({ rangemode: "tozero", nticks: 7 }), shapes }];
}

function shareFigure() {
  const count = data.parties.length;
  const onAxis = (pct) => Math.min(Math.max(pct, data.shareRange[0]), data.shareRange[1]);
  const inner = count * (STRIP_PX + NAME_PX);
  const layout = { height: inner + MARGIN.t + MARGIN.b, shapes: [], annotations: [] };
  const traces = data.parties.flatMap(({ name, share, low, high, measured, colour: number }, place) => {
    const suffix = place === count - 1 ? "" : count - place; // the lowest strip has the first axis, and the times
    const [yaxis, color] = [`y${suffix}`, colour("--party", `party-${number}`)];
    const bottom = (count - 1 - place) / count;
    const domain = [bottom, bottom + STRIP_PX / inner];
    layout[`yaxis${suffix}`] = upright({ domain, range: data.shareRange, tick0: 0, dtick: 100 });
    layout.shapes.push(...shade((step) => share[step] === null, yaxis));
    layout.annotations.push({
      text: `<span style="color:${color}">■</span> ${asText(name)}`, font: { size: 13, color: colour("--ink") },
      xref: "paper", x: 0, xanchor: "left", yref: "paper", y: domain[1], yanchor: "bottom", showarrow: false,
    });
    const course = (isMeasured, style) =>
      line((step) => share[step] !== null && measured[step] === isMeasured, (step) => onAxis(share[step]), { yaxis, line: { color, ...style } });
    return [
      area((step) => low[step] !== null && high[step] !== null, (step) => low[step], (step) => high[step], { yaxis, fillcolor: color, opacity: 0.28 }),
      course(true, { width: 1.8 }),
      course(false, { width: 1.4, dash: "3px,3px" }),
    ];
  });
  return [traces, layout];
}

async function plot(figure, [traces, layout], zoom) {
  const box = figure.querySelector(".canvas");
  const isNew = !box.on;
  const every = Math.ceil((data.ticks.length * TICK_PX) / figure.parentNode.clientWidth);
  const ticks = data.ticks.filter((_, place) => place % every === 0);
  const xaxis = {
    range: [0, data.width], tickvals: ticks.map(({ at }) => at), ticktext: ticks.map(({ label }) => label),
    tickangle: 0, ticklabelstandoff: 4, gridcolor: colour("--rule"), zeroline: false,
  };
  await Plotly.react(box, traces.filter(({ x }) => x.length), {
    ...layout, xaxis, width: figure.clientWidth, margin: MARGIN, showlegend: false, hovermode: false,
    dragmode: BY_TOUCH.matches ? false : "zoom", // a finger must still scroll the page
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(figure).fontFamily, size: 11, color: colour("--soft") },
  }, { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false });
  if (isNew) listen(figure, box, zoom);
}

function listen(figure, box, zoom) {
  const within = (step, last) => Math.min(Math.max(step, 0), last);
  let zooming = false; // meanwhile the chart's steps are not where `data` has them
  const zoomTo = async (first, last) => {
    hide();
    zooming = true;
    await zoom(...[first, last].map((step) => data.edges[within(step, data.level.length)]));
    zooming = false;
    if (box.isConnected) Plotly.relayout(box, "xaxis.range", [0, data.width]); // in case no other period came
  };
  const point = (step) => { if (!zooming) showValues(figure, within(step, data.level.length - 1)); };
  const follow = (event) => {
    const { left, width } = figure.getBoundingClientRect();
    point(Math.floor(((event.clientX - left - MARGIN.l) / (width - MARGIN.l - MARGIN.r)) * data.width));
  };
  box.on("plotly_relayout", ({ "xaxis.range[0]": first, "xaxis.range[1]": last }) => {
    if (first !== undefined) zoomTo(Math.floor(first), Math.ceil(last));
  });
  figure.addEventListener("pointermove", follow);
  figure.addEventListener("pointerdown", follow);
  figure.addEventListener("pointerleave", (event) => { if (event.pointerType === "mouse") hide(); });
  figure.addEventListener("pointercancel", hide);
  figure.addEventListener("focus", () => { if (cursor?.figure !== figure) point(Infinity); });
  figure.addEventListener("blur", () => { if (cursor?.figure === figure) hide(); });
  figure.addEventListener("keydown", (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const step = cursor?.step ?? data.level.length;
    const by = { ArrowLeft: -1, ArrowRight: 1, PageUp: -PAGE_STEPS, PageDown: PAGE_STEPS, Home: -Infinity, End: Infinity }[event.key];
    const reach = Math.floor(data.level.length / 8);
    if (by) point(step + by);
    else if (event.key === "Enter" && cursor) zoomTo(step - reach, step + reach + 1);
    else if (event.key === "Escape") hide();
    else return;
    event.preventDefault();
  });
}

function showValues(figure, step) {
  if (cursor?.figure === figure && cursor.step === step) return;
  hide();
  cursor = { figure, step, from: data.edges[step] };
  const rows = data.parties.map(({ name, colour: number, share, measured, words }) => {
    const status = share[step] === null ? "unknown" : measured[step] ? "measured" : "assumed";
    const [figureWords, interval] = words[step];
    return element("tr", `${status} party-${number}`,
      element("th", "", element("span", "swatch"), element("bdi", "", name)),
      element("td", "figure", element("b", "", figureWords + (status === "assumed" ? "*" : ""))),
      element("td", "soft", interval));
  });
  const [from, to] = [data.times[step].split(" "), data.times[step + 1].split(" ")];
  const when = `${from.slice(0, from[2] === to[2] ? 2 : 3).join(" ")} to ${to.slice(from[0] === to[0] ? 1 : 0).join(" ")}`;
  const head = element("tr", "soft", element("td", ""), element("td", "figure", "Share"), element("td", "", "Interval"));
  const values = element("div", "values", element("p", "soft", when), element("p", "", element("b", "", data.levelWords[step])), element("table", "", head, ...rows));
  const marker = element("div", "marker");
  figure.querySelector("[role=status]").append(marker, values);
  const stepPx = (figure.clientWidth - MARGIN.l - MARGIN.r) / data.width;
  const [x, width] = [MARGIN.l + step * stepPx, Math.min(1, data.width - step) * stepPx];
  Object.assign(marker.style, { left: `${x}px`, width: `${width}px`, top: `${MARGIN.t}px`, bottom: `${MARGIN.b}px` });
  const beside = x > figure.clientWidth / 2 ? x - values.offsetWidth - 12 : x + width + 12;
  values.style.left = `${Math.max(Math.min(beside, figure.clientWidth - values.offsetWidth), 0)}px`;
  values.style.top = `${Math.max(-figure.getBoundingClientRect().top, 0) + MARGIN.t}px`;
}

function hide() {
  cursor?.figure.querySelector("[role=status]").replaceChildren();
  cursor = undefined;
}

// Brings the charts up to date with the page. `zoom` is given the two ends of a period that is picked.
export async function drawHistory(zoom) {
  if (!document.getElementById("explorer")) return;
  await loadLibrary();
  const explorer = document.getElementById("explorer");
  if (!explorer) return;
  const wanted = [explorer.dataset.history, explorer.clientWidth, DARK.matches].join();
  if (wanted === drawn && explorer.querySelector(".canvas").on) return;
  drawn = wanted;
  data = JSON.parse(explorer.dataset.history);
  const [levels, shares] = explorer.querySelectorAll(".explorable");
  document.documentElement.classList.add("plotly-loaded");
  await Promise.all([plot(levels, levelFigure(), zoom), plot(shares, shareFigure(), zoom)]);
  const before = cursor; // the values in view stay on their time, or as near to their place as they can
  hide();
  if (before) {
    const step = data.edges.indexOf(before.from);
    showValues(before.figure, Math.min(step < 0 ? before.step : step, data.level.length - 1));
  }
}

export function releaseCharts(node) {
  node.querySelectorAll?.(".canvas").forEach((box) => window.Plotly?.purge(box));
}
