// Follows the center's events. Names come from users, so they are only ever set as text.

import { colourOf, plotPlan } from "./plan.js";
import { plotOverTime, shape } from "./plots.js";

// Milliseconds without an event after which the connection counts as lost.
const PATIENCE = 4000;

const byId = (id) => document.getElementById(id);
const isPaused = () => byId("pause").getAttribute("aria-pressed") === "true";

let source = null;
let watchdog = null;
// The estimates so far, oldest first.
let history = [];
let frame = null;
// Empty for the only target, or to leave the choice to the center.
let target = new URLSearchParams(location.search).get("target") ?? "";

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// A screen reader speaks each change, so the text is set only when it differs.
function setStatus(kind, text) {
  byId("status").className = kind;
  if (byId("status").textContent !== text) byId("status").textContent = text;
}

function offer(select, names, chosen) {
  select.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
}

function connect() {
  source?.close();
  source = new EventSource(`events?${new URLSearchParams({ rule: byId("rule").value, target })}`);
  source.addEventListener("model", (event) => begin(JSON.parse(event.data)));
  source.onmessage = (event) => {
    expectMore();
    receive(JSON.parse(event.data));
  };
  source.onerror = showLoss;
  expectMore();
}

function showLoss() {
  setStatus("lost", "The connection to the center is lost, so these are old figures. Trying again…");
}

function expectMore() {
  clearTimeout(watchdog);
  watchdog = setTimeout(() => {
    showLoss();
    connect();
  }, PATIENCE);
}

function begin({ scenario, states, rules, rule, target: followed, past }) {
  history = past;
  target = followed ?? "";
  byId("target-label").hidden = followed === null;
  byId("target").value = target;
  byId("scenario").textContent = scenario;
  offer(byId("rule"), rules, rule);
  const usual = [["east", "north"], ["x", "y"], states].find((names) => names.every((name) => states.includes(name)));
  ["across", "up"].forEach((id, axis) => offer(byId(id), states, byId(id).value || usual[axis]));
  byId("plan-card").hidden = states.length < 2;
}

function receive(next) {
  frame = next;
  if (frame.estimates) {
    const now = Number(frame.estimates[0].time);
    history = [...history.filter(({ time }) => Number(time) < now && Number(time) >= now - frame.span), frame.estimates[0]];
  }
  if (!isPaused()) draw();
}

// The states and then the costs of an estimate.
function quantities({ names, mean, covariance, costs }) {
  const states = names.map((name, index) => ({ name, mean: mean[index], variance: covariance?.[index][index] }));
  return [...states, ...costs].map(({ name, mean, variance }) => ({ name, mean, deviation: variance == null ? null : Math.sqrt(variance) }));
}

function plusMinus({ mean, deviation }) {
  if (mean === null) return "undefined";
  if (!(deviation > 1e-9 && Math.abs(mean) < 1e12)) return mean.toPrecision(5);
  const decimals = Math.max(0, 1 - Math.floor(Math.log10(deviation)));
  return `${mean.toFixed(decimals)} ± ${deviation.toFixed(decimals)}`;
}

function draw() {
  const estimate = frame.estimates?.[0];
  drawNodes(estimate);
  if (!estimate) return setStatus("stale", `No estimate: ${frame.problem}.`);
  const now = Number(estimate.time);
  byId("clock").textContent = `t = ${now.toFixed(1)} s, last reading ${estimate.age.toFixed(1)} s ago`;
  if (estimate.stale) setStatus("stale", "The data is stale: no readings are arriving, so this is a prediction from old ones.");
  else if (estimate.caveats.length > 0) setStatus("stale", `Caution: ${estimate.caveats[0].message}.`);
  else setStatus("live", `Live. ${frame.nodes.filter(({ standing }) => standing === "healthy").length} of ${frame.nodes.length} nodes are healthy.`);

  const present = quantities(estimate);
  if (byId("plots").children.length !== present.length) {
    const card = () => element("div", "card", element("div", "title", element("h2", ""), element("span", "")), shape("svg", { role: "img" }));
    byId("plots").replaceChildren(...present.map(card));
  }
  const [past, ahead] = [history, frame.estimates].map((list) => list.map((each) => [Number(each.time) - now, quantities(each)]));
  present.forEach((quantity, index) => {
    const card = byId("plots").children[index];
    const series = (list) => list.map(([time, all]) => ({ time, ...all[index] }));
    card.querySelector("h2").textContent = index < estimate.names.length ? quantity.name : `${quantity.name} (cost)`;
    card.querySelector("span").textContent = plusMinus(quantity);
    card.lastChild.setAttribute("aria-label", `${quantity.name} over time`);
    plotOverTime(card.lastChild, series(past), series(ahead), frame.span);
  });
  if (estimate.names.length > 1) plotPlan(byId("plan"), history, frame.locals, [byId("across").selectedIndex, byId("up").selectedIndex]);
}

function drawNodes(estimate) {
  const row = (node, index) => {
    const swatch = element("span", "swatch");
    swatch.style.background = colourOf(index);
    const weight = estimate?.nodes[index].weight?.toFixed(2).replace("-0.00", "0.00") ?? "–";
    return element(
      "tr",
      "",
      element("td", "", swatch, node.name),
      element("td", "", element("span", node.standing, node.standing), element("small", "", node.reason)),
      ...[`${node.rate.toPrecision(3)} Hz`, `${node.lag.toFixed(1)} s`, weight].map((text) => element("td", "number", text)),
    );
  };
  byId("nodes").replaceChildren(...frame.nodes.map(row));
}

let offers = 0;

async function offerTargets(prefix) {
  const offer = ++offers;
  const names = await fetch(`targets?${new URLSearchParams({ target: prefix })}`).then((response) => response.json(), () => []);
  // The answer to an earlier keystroke may come last.
  if (offer !== offers) return;
  byId("targets").replaceChildren(...names.map((name) => new Option(name)));
}

byId("rule").onchange = connect;
byId("target").onfocus = () => offerTargets("");
byId("target").oninput = () => offerTargets(byId("target").value);
byId("target").onchange = () => {
  target = byId("target").value;
  // What is drawn is another target's.
  ["plots", "plan"].forEach((id) => byId(id).replaceChildren());
  window.history.replaceState(null, "", `?${new URLSearchParams({ target })}`);
  connect();
};
byId("pause").onclick = () => {
  byId("pause").setAttribute("aria-pressed", !isPaused());
  byId("pause").textContent = isPaused() ? "Resume" : "Pause";
  if (isPaused()) setStatus("paused", "Paused.");
};
connect();
