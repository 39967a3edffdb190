// A network's diagram: the vessels in a row, in the order of the flow. A stream to the next vessel is straight.
// Any other feed or bypass runs above the row, and any other outlet or recycle below it.

import { element } from "./display.js";

// Upstream first. A recycle is whatever leads back to a vessel that is still being followed.
function inOrderOfFlow({ vessels, streams }) {
  const [seen, order] = [new Set(), []];
  const follow = (name) => {
    if (name === null || seen.has(name)) return;
    seen.add(name);
    for (const { from, to } of [...streams].reverse()) if (from === name) follow(to);
    order.unshift(vessels.find((each) => each.name === name));
  };
  const fed = streams.filter(({ from }) => from === null).map(({ to }) => to);
  const isSource = (name) => !streams.some(({ from, to }) => from !== null && to === name);
  [...fed.filter(isSource).reverse(), ...fed, ...vessels.map(({ name }) => name)].forEach(follow);
  return order;
}

function labelled(classes, { name, from, to, flow, volume }) {
  const line = element(`div.stream.${classes}`, element("span", name));
  line.classList.toggle("pipe", volume !== null);
  line.title = `${name}: ${from ?? "feed"} → ${to ?? "out"}, flow ${flow}`;
  if (volume !== null) line.title += `, through a pipe of volume ${volume}`;
  return line;
}

// The ends on one side of each vessel, from the left, so that streams which enclose each other do not cross.
function portsOf(routes, count) {
  return Array.from({ length: count }, (_, place) => {
    const rank = ({ a, b }) => (a === b ? 0 : -1 / (place - (a === place ? b : a)));
    return routes.filter(({ a, b }) => a === place || b === place).sort((x, y) => rank(x) - rank(y));
  });
}

// Shorter streams run nearer to the vessels. Returns the number of levels.
function setLevels(routes) {
  const placed = [];
  for (const route of [...routes].sort((x, y) => x.right - x.left - (y.right - y.left))) {
    const beneath = placed.filter(({ left, right }) => left <= route.right && right >= route.left);
    route.level = 1 + Math.max(0, ...beneath.map(({ level }) => level));
    placed.push(route);
  }
  return Math.max(0, ...routes.map(({ level }) => level));
}

// `contentsOf` gives the elements to show within a vessel.
export function diagram(network, contentsOf) {
  const vessels = inOrderOfFlow(network);
  const placeOf = (name, otherwise) => (name === null ? otherwise : vessels.findIndex((v) => v.name === name));
  const gaps = Array.from({ length: vessels.length + 1 }, () => element("div.between"));
  const sides = { above: [], below: [] };
  for (const stream of network.streams) {
    const [from, to] = [placeOf(stream.from, -1), placeOf(stream.to, vessels.length)];
    const [a, b] = [stream.from === null ? to : from, stream.to === null ? from : to];
    if (to === from + 1) gaps[to].append(labelled("straight", stream));
    else sides[stream.to === null || to < from ? "below" : "above"].push({ stream, a, b });
  }

  // The grid has a column for each gap, and in each vessel a line for each port.
  const ports = Object.values(sides).map((routes) => portsOf(routes, vessels.length));
  const columns = 1 + Math.max(1, ...ports.flat().map(({ length }) => length));
  const leftOf = (place) => 2 + place * (columns + 1);
  const [above, below] = Object.values(sides).map((routes, side) => {
    for (const route of routes) {
      const lines = [route.a, route.b].map((at) => leftOf(at) + 1 + ports[side][at].indexOf(route));
      route.left = Math.min(...lines);
      route.right = Math.max(...lines, route.left + 1);
    }
    return setLevels(routes);
  });

  const grid = element("div.network");
  const put = (made, left, right, top = above + 1, bottom = above + 2) => {
    made.style.gridArea = `${top} / ${left} / ${bottom} / ${right}`;
    grid.append(made);
  };
  const tracks = [`repeat(${columns}, minmax(min-content, 1fr))`, "max-content"];
  grid.style.gridTemplateColumns = ["max-content", ...vessels.flatMap(() => tracks)].join(" ");
  grid.style.gridTemplateRows = `${"24px ".repeat(above)} auto ${"24px ".repeat(below)}`;
  gaps.forEach((gap, place) => put(gap, leftOf(place) - 1, leftOf(place)));
  vessels.forEach((vessel, place) => {
    const drawn = element("div.vessel", element("h2", vessel.name), ...contentsOf(vessel));
    put(drawn, leftOf(place), leftOf(place) + columns);
  });
  for (const [side, routes] of Object.entries(sides)) {
    for (const { stream, a, b, left, right, level } of routes) {
      const rows = side === "above" ? [above + 1 - level, above + 1] : [above + 2, above + 2 + level];
      put(labelled(`${side}.${a === b ? "end" : "round"}`, stream), left, right, ...rows);
    }
  }
  return grid;
}
