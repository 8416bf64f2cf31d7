// Drawing in SVG, and the plots of one quantity over time.

const MARGIN = { left: 50, right: 8, top: 6, bottom: 20 };

export function shape(tag, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  if (text !== undefined) element.textContent = text;
  return element;
}

// The size of the part of an <svg> that lies within the axes.
export function inner(svg) {
  return [svg.clientWidth - MARGIN.left - MARGIN.right, svg.clientHeight - MARGIN.top - MARGIN.bottom];
}

// Round values within a range, about `count` of them.
function ticks([low, high], count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= (high - low) / count);
  const first = Math.ceil(low / step);
  return Array.from({ length: count + 1 }, (_, index) => Number(((first + index) * step).toPrecision(12)))
    .filter((value) => value <= high);
}

// Clears an <svg> and draws its grid. Gives a clipped layer to draw on, and the map to it.
export function axes(svg, across, up) {
  const [width, height] = inner(svg);
  const place = ([x, y]) => [(width * (x - across[0])) / (across[1] - across[0]), (height * (up[1] - y)) / (up[1] - up[0])];
  const layer = shape("svg", { x: MARGIN.left, y: MARGIN.top, width: Math.max(width, 0), height: Math.max(height, 0) });
  const labels = [];
  for (const x of ticks(across, 7)) {
    const [at] = place([x, 0]);
    layer.append(shape("line", { class: "grid", x1: at, x2: at, y2: height }));
    labels.push(shape("text", { x: MARGIN.left + at, y: MARGIN.top + height + 14, "text-anchor": "middle" }, x));
  }
  for (const y of ticks(up, 6)) {
    const [, at] = place([0, y]);
    layer.append(shape("line", { class: "grid", y1: at, y2: at, x2: width }));
    labels.push(shape("text", { x: MARGIN.left - 5, y: MARGIN.top + at + 4, "text-anchor": "end" }, y));
  }
  svg.replaceChildren(layer, ...labels);
  const trace = (tag, style, points) =>
    layer.appendChild(shape(tag, { class: style, points: points.map((point) => place(point).map((at) => at.toFixed(1))).join(" ") }));
  return trace;
}

// Each point is { time, mean, deviation }, with the time in seconds from now.
export function plotOverTime(svg, past, ahead, span) {
  const known = (points) => points.filter((point) => point.mean !== null);
  const all = known([...past, ...ahead]);
  if (all.length === 0) return svg.replaceChildren();
  const edge = (side) => all.map(({ time, mean, deviation }) => [time, mean + 2 * side * (deviation ?? 0)]);
  const [low, high] = [Math.min(...edge(-1).map(([, y]) => y)), Math.max(...edge(1).map(([, y]) => y))];
  const margin = 0.05 * (high - low) + 1e-9 * Math.abs(high) || 1;
  const trace = axes(svg, [-span, ahead.at(-1).time], [low - margin, high + margin]);
  trace("polygon", "band", [...edge(-1), ...edge(1).reverse()]);
  trace("polyline", "line", known(past).map(({ time, mean }) => [time, mean]));
  trace("polyline", "line ahead", known(ahead).map(({ time, mean }) => [time, mean]));
}
