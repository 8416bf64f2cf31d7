// The plan view: error ellipses of two states, close up.

import { axes, inner } from "./plots.js";

// The radius of the 95% region in two dimensions, in standard deviations.
const RADIUS = Math.sqrt(-2 * Math.log(0.05));
// Estimates in the track. Older laps would only clutter the view.
const TRACK = 30;
const COLOURS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6bd1", "#999933", "#888888"];

export const colourOf = (node) => COLOURS[node % COLOURS.length];

// The image of a circle under the covariance's Cholesky factor.
function ellipse({ mean, covariance }, i, j) {
  const first = Math.sqrt(covariance?.[i][i] ?? 0);
  const shear = first > 0 ? covariance[i][j] / first : 0;
  const second = Math.sqrt(Math.max((covariance?.[j][j] ?? 0) - shear ** 2, 0));
  return Array.from({ length: 48 }, (_, step) => {
    const [cos, sin] = [Math.cos, Math.sin].map((wave) => RADIUS * wave((step * Math.PI) / 24));
    return [mean[i] + first * cos, mean[j] + shear * cos + second * sin];
  });
}

// Units per pixel. It changes slowly, so that the view does not jump with every reading.
let scale = null;
let shown = "";

export function plotPlan(svg, history, locals, [i, j]) {
  const fused = history.at(-1);
  const [x, y] = [fused.mean[i], fused.mean[j]];
  const [width, height] = inner(svg);
  const track = history.slice(-TRACK).map(({ mean }) => [mean[i], mean[j]]);
  const reach = (points) => Math.max(...points.map(([u, v]) => Math.max(Math.abs(u - x) / width, Math.abs(v - y) / height)));
  // A node that has lost the target must not shrink the rest to a dot.
  const own = fused.covariance ? reach(ellipse(fused, i, j)) : reach(track);
  const widest = Math.max(own, ...locals.filter(Boolean).map((local) => reach(ellipse(local, i, j))));
  const wanted = 2.2 * Math.min(widest, 8 * own) || 0.01;
  const isNear = shown === `${i} ${j}` && Math.abs(Math.log(wanted / scale)) < 1;
  [scale, shown] = [isNear ? scale * (wanted / scale) ** 0.1 : wanted, `${i} ${j}`];

  const trace = axes(svg, [x - (scale * width) / 2, x + (scale * width) / 2], [y - (scale * height) / 2, y + (scale * height) / 2]);
  const outline = (estimate) => {
    const speck = fused.mean.map((_, row) => fused.mean.map((_, column) => (row === column ? (1.5 * scale) ** 2 : 0)));
    return ellipse({ mean: estimate.mean, covariance: estimate.covariance ?? speck }, i, j);
  };
  trace("polyline", "line", track);
  locals.forEach((local, node) => local && trace("polygon", "local", outline(local)).setAttribute("stroke", colourOf(node)));
  trace("polygon", "fused", outline(fused));
}
