// Draws core members on a ring, and edges on an arc beside the member that shows the page.

import { count, missingCores, percent, tone, visible } from "./status.js";

/**
 * @import { Member, Status } from "./status.js"
 * @typedef {{ x: number, y: number }} Point
 */

const CENTRE = { x: 320, y: 190 };
/** The table lists those that the picture has no room for. */
const MOST_CORES = 12;
const MOST_EDGES = 7;
const LONGEST_LABEL = 18;

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => Element} */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * Pods' names differ at the end, so a long name loses its start.
 * @param {string} name
 */
function label(name) {
  const characters = [...visible(name)];
  return (characters.length > LONGEST_LABEL ? "…" : "") + characters.slice(-LONGEST_LABEL).join("");
}

/** @type {(at: Point, radius: number, classes: string, mark: string, name: string) => Element} */
function dot(at, radius, classes, mark, name) {
  const above = at.y < CENTRE.y - 1;
  return shape(
    "g",
    { class: classes, transform: `translate(${at.x} ${at.y})` },
    shape("title", {}, visible(name)),
    shape("circle", { r: radius }),
    shape("text", { class: "mark" }, mark),
    shape("text", { class: "name", y: (above ? -1 : 1) * (radius + 13) }, label(name)),
  );
}

/** @type {(from: Point, to: Point, classes: string) => Element} */
const wire = (from, to, classes) =>
  shape("line", { class: classes, x1: from.x, y1: from.y, x2: to.x, y2: to.y });

/**
 * The first place is on the left, facing the edges.
 * @type {(places: number, centre: number) => Point[]}
 */
const ring = (places, centre) =>
  Array.from({ length: places }, (_, index) => {
    const [angle, reach] = [Math.PI + (2 * Math.PI * index) / places, places > 1 ? 1 : 0];
    return { x: centre + 165 * reach * Math.cos(angle), y: CENTRE.y + 132 * reach * Math.sin(angle) };
  });

/** @type {(places: number) => Point[]} */
const arc = (places) =>
  Array.from({ length: places }, (_, index) => {
    const offset = (index - (places - 1) / 2) * Math.min(90, 350 / places);
    return { x: 85 + offset ** 2 / 500, y: CENTRE.y + offset };
  });

/** @type {(status: Status, member: Member) => string} */
function mark(status, member) {
  if (member.progress !== null) return percent(member.progress);
  return member.name === status.leader ? "leader" : member.role;
}

/** @type {(svg: Element, status: Status) => void} */
export function draw(svg, status) {
  const [self] = status.members;
  const cores = status.members.filter((member) => member.role === "core").slice(0, MOST_CORES);
  const edges = status.members.filter((member) => member.role === "edge");
  const drawnEdges = edges.slice(0, edges.length > MOST_EDGES ? MOST_EDGES - 1 : MOST_EDGES);
  const missing = Math.min(missingCores(status), MOST_CORES - cores.length);
  // An edge's upstream takes the place that faces it.
  if (self.role === "edge") cores.sort((a, b) => Number(b.direct) - Number(a.direct));
  const inner = ring(cores.length + missing, edges.length > 0 ? 420 : CENTRE.x);
  const outer = arc(Math.min(edges.length, MOST_EDGES));
  const places = new Map([
    ...cores.map((member, index) => /** @type {const} */ ([member, inner[index]])),
    ...drawnEdges.map((member, index) => /** @type {const} */ ([member, outer[index]])),
  ]);

  const [wires, dots] = [shape("g", {}), shape("g", {})];
  const radius = inner.length > 8 ? 26 : 32;
  for (const [index, [member, at]] of [...places].entries()) {
    for (const [other, to] of [...places].slice(0, index)) {
      const peer = member === self ? other : other === self ? member : null;
      if (peer?.direct) wires.append(wire(at, to, tone(status, peer)));
      else if (!peer && (member.reaches.includes(other.name) || other.reaches.includes(member.name))) {
        wires.append(wire(at, to, "far"));
      }
    }
    const classes = `${tone(status, member)} ${member === self ? "self" : ""}`;
    if (member.role === "edge") dots.append(dot(at, 11, classes, "", member.name));
    else dots.append(dot(at, radius, classes, mark(status, member), member.name));
  }
  for (const [index, at] of inner.slice(cores.length).entries()) {
    dots.append(dot(at, radius, "bad missing", "?", status.missing[index]?.name ?? "missing"));
  }
  for (const at of outer.slice(drawnEdges.length)) {
    wires.append(wire(at, places.get(self) ?? at, "far"));
    dots.append(dot(at, 11, "", "+", `${count(edges.length - drawnEdges.length)} more`));
  }
  svg.replaceChildren(wires, dots);
}
