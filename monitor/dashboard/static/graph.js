// The agents and their links, with their health.

import { count, number, plural } from "./text.js";

// Red and amber are kept for trouble.
const PALETTE = ["#2f6fe4", "#0f9d8a", "#8b55e0", "#d9549f", "#5c9e2a", "#1ba3d6", "#9a7340", "#66738f"];
const MOST_SEPARATED = 400;
const MOST_HALOS = 12;
const STATES = { running: "up", done: "up", unknown: "up", offline: "down", failed: "down" };

function shape(tag, parent, attributes = {}) {
  return set(parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag)), attributes);
}

function set(target, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (target.getAttribute(name) !== String(value)) target.setAttribute(name, value);
  }
  return target;
}

/** Push points apart until none hides another, so that each can be clicked. */
function separate(points, least) {
  for (let round = 0; round < 30; round++) {
    points.forEach((one, i) => {
      for (const other of points.slice(0, i)) {
        const [dx, dy] = [one[0] - other[0] || 0.01, one[1] - other[1]];
        if (dx * dx + dy * dy >= least * least) continue;
        const push = (least / Math.hypot(dx, dy) - 1) / 2;
        [dx, dy].forEach((gap, axis) => {
          one[axis] += push * gap;
          other[axis] -= push * gap;
        });
      }
    });
  }
}

/** A colour for each member. In a large network it follows the place, so that regions show. */
export function colours({ members, agents, places }) {
  if (members.length <= PALETTE.length) return new Map(members.map((name, i) => [name, PALETTE[i]]));
  const table = new Map(members.map((name) => [name, PALETTE.at(-1)]));
  agents.forEach((name, i) => {
    const [x, y] = places[i];
    table.set(name, `oklch(${(0.6 + 0.08 * y).toFixed(2)} 0.15 ${Math.round(250 + 95 * x)})`);
  });
  return table;
}

export class Graph {
  #svg;
  #handlers;
  #agents = new Map();
  #links = [];
  #health = null;
  #leaders = [];
  #radius = 0;
  #halosDue = 0;

  /** `onPoint` gets the agent or link under the pointer, or null; `onPick` a clicked agent. */
  constructor(svg, handlers) {
    this.#svg = svg;
    this.#handlers = handlers;
    new ResizeObserver(() => this.#arrange()).observe(svg.parentElement);
  }

  build(scene, colourOf) {
    const { onPoint, onPick } = this.#handlers;
    onPoint(null);
    this.#svg.replaceChildren();
    this.#agents = new Map();
    this.#leaders = scene.leaders;
    const watch = (group, subject) => {
      group.onpointerenter = (event) => event.pointerType !== "touch" && onPoint(subject);
      group.onpointerleave = () => onPoint(null);
    };
    this.#links = scene.edges.map(([one, other, weight, oneWay], index) => {
      const group = shape("g", this.#svg);
      watch(group, { link: index });
      const line = shape("line", group, { class: "link" });
      const arrow = oneWay ? shape("path", group, { class: "arrow" }) : null;
      return { one, other, weight, arrow, lines: [line, shape("line", group, { class: "reach" })] };
    });
    scene.agents.forEach((name, index) => {
      const group = shape("g", this.#svg, {
        class: "agent",
        role: "button",
        tabindex: 0,
        "aria-label": `Disturb agent ${name}`,
      });
      group.style.setProperty("--colour", colourOf.get(name));
      const [halo, reach, body] = ["halo", "reach", "body"].map((part) => shape("circle", group, { class: part }));
      const label = shape("text", group);
      const role = scene.leaders.includes(name) ? shape("text", group, { class: "role" }) : null;
      const ring = role && shape("circle", group, { class: "ring" });
      role?.append("leader");
      watch(group, { agent: name });
      group.onclick = () => onPick(name);
      group.addEventListener("keydown", (event) => {
        if (event.key !== "Enter" && event.key !== " ") return;
        event.preventDefault();
        onPick(name);
      });
      this.#agents.set(name, { group, halo, reach, body, label, role, ring, place: scene.places[index] });
    });
    if (scene.reference) {
      const group = shape("g", this.#svg, { class: "reference" });
      const [diamond, role] = [shape("path", group), shape("text", group, { class: "role" })];
      role.append("reference");
      this.#agents.set("reference", { group, diamond, role, place: scene.places.at(-1) });
    }
    this.#arrange();
  }

  setHealth(health) {
    this.#health = health;
    for (const [name, { group, body }] of this.#agents) {
      const { phase, unreached } = health.agents[name] ?? {};
      if (body) set(group, { class: `agent ${STATES[phase] ?? "waiting"}${unreached ? " cut" : ""}` });
    }
    this.#links.forEach(({ lines, arrow }, i) => {
      const state = health.links[i]?.state ?? "up";
      set(lines[0], { class: `link ${state}` });
      if (arrow) set(arrow, { class: `arrow ${state}` });
    });
  }

  /** Give each of `names` a halo, by its share from 0 to 1. */
  setHalos(names, shares) {
    // Each change repaints the graph, so a large one changes seldom, and only for the worst few.
    const large = names.length > 20;
    if (large && performance.now() < this.#halosDue) return;
    this.#halosDue = performance.now() + 500;
    const least = large ? [...shares].sort((one, other) => other - one)[MOST_HALOS] : -1;
    const most = large ? 16 : this.#radius;
    names.forEach((name, i) => {
      const width = shares[i] > least ? Math.floor(most * shares[i]) : 0;
      const halo = this.#agents.get(name)?.halo;
      if (halo) set(halo, { r: width && this.#radius + width });
    });
  }

  /** One line on an agent or a link. */
  describe({ agent, link }) {
    if (agent !== undefined) {
      const { phase = "unknown", notes = [] } = this.#health?.agents[agent] ?? {};
      const heard = this.#links.filter(({ one, other, arrow }) => other === agent || (one === agent && !arrow)).length;
      return [`Agent ${agent}`, phase, this.#leaders.includes(agent) ? "leads" : `hears ${plural(heard, "neighbour")}`, ...notes].join(" · ");
    }
    const { one, other, weight, arrow } = this.#links[link];
    const { state = "up", missed = 0, latency } = this.#health?.links[link] ?? {};
    const parts = [arrow ? `${other} hears ${one}` : `Link ${one} – ${other}`, state, `weight ${number(weight)}`, `${count(missed)} missed`];
    return [...parts, ...(latency ? [`${number(1000 * latency, 2)} ms`] : [])].join(" · ");
  }

  #arrange() {
    const agents = [...this.#agents.values()];
    const box = this.#svg.parentElement;
    if (!agents.length) return;
    const spans = [0, 1].map((axis) => {
      const values = agents.map(({ place }) => place[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return { middle: (low + high) / 2, length: Math.max(high - low, 0.01) };
    });
    // Where the page's height is free, as on a phone, the graph takes what its shape needs.
    box.style.setProperty("--shape", Math.min(1, (spans[1].length / spans[0].length) * (agents.length > 20 ? 1.8 : 1)));
    const { clientWidth: width, clientHeight: height } = box;
    const inRow = spans[1].length < 0.2 * spans[0].length && agents.length <= 20;
    const roomy = inRow ? (0.27 * width) / agents.length : 0.2 * Math.sqrt((width * height) / agents.length);
    const radius = Math.max(2, Math.min(22, roomy));
    const inside = [...this.#agents].every(([name, { body }]) => !body || name.length <= 3);
    const margin = radius + (inside && radius < 12 && !agents.some(({ role }) => role) ? 6 : 20);
    const scales = [width, height].map((room, axis) => Math.max(4, room - 2 * margin) / spans[axis].length);
    // A small graph keeps its shape, and a large one needs all the room there is.
    const limit = Math.min(...scales) * (agents.length > 20 ? 1.8 : 1);
    this.#radius = radius;
    this.#svg.style.setProperty("--thickness", radius > 12 ? "2.5px" : "1.2px");
    for (const agent of agents) {
      agent.at = [width, height].map((room, i) => room / 2 + (agent.place[i] - spans[i].middle) * Math.min(scales[i], limit));
    }
    if (agents.length <= MOST_SEPARATED) separate(agents.map(({ at }) => at), 2.5 * radius);
    for (const [name, agent] of this.#agents) this.#placeAgent(name, agent, inside);
    for (const link of this.#links) this.#placeLink(link);
  }

  #placeAgent(name, { group, at, body, reach, label, role, ring, diamond }, inside) {
    const radius = this.#radius;
    set(group, { transform: `translate(${at})` });
    if (role) set(role, { y: -radius - 12 });
    if (ring) set(ring, { r: radius + 2 });
    if (diamond) {
      set(diamond, { d: `M${-radius},0L0,${-radius}L${radius},0L0,${radius}Z` });
      return;
    }
    set(body, { r: radius });
    set(reach, { r: radius + 2 });
    const short = name.length > 14 ? `${name.slice(0, 13)}…` : name;
    label.textContent = radius >= (inside ? 6.5 : 12) ? short : "";
    const size = Math.min(15, radius * (name.length > 2 ? 0.8 : 1.05));
    set(label, inside ? { "font-size": size } : { "font-size": 12, y: radius + 10, class: "below" });
  }

  #placeLink({ one, other, lines, arrow }) {
    const [[x1, y1], [x, y]] = [one, other].map((name) => this.#agents.get(name).at);
    const size = Math.max(4, Math.min(11, 0.65 * this.#radius));
    const angle = Math.atan2(y - y1, x - x1);
    // The line ends inside its arrow, whose tip touches the receiver.
    const short = arrow ? this.#radius + 0.8 * size : 0;
    for (const line of lines) set(line, { x1, y1, x2: x - short * Math.cos(angle), y2: y - short * Math.sin(angle) });
    if (!arrow) return;
    const transform = `translate(${x},${y}) rotate(${(180 * angle) / Math.PI}) translate(${-this.#radius})`;
    set(arrow, { transform, d: `M0,0L${-size},${0.55 * size}V${-0.55 * size}Z` });
  }
}
