// The agents and their links, with their health.

import { count, number, plural } from "./text.js";

// Red and amber are kept for trouble.
const PALETTE = ["#2f6fe4", "#0f9d8a", "#8b55e0", "#d9549f", "#5c9e2a", "#1ba3d6", "#9a7340", "#66738f"];
const MOST_SEPARATED = 400;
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
  places.forEach(([x, y], i) => {
    table.set(agents[i], `oklch(${(0.6 + 0.08 * y).toFixed(2)} 0.15 ${Math.round(250 + 95 * x)})`);
  });
  return table;
}

export class Graph {
  #svg;
  #handlers;
  #agents = new Map();
  #links = [];
  #health = null;
  #radius = 0;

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
    const watch = (group, subject) => {
      group.onpointerenter = (event) => event.pointerType !== "touch" && onPoint(subject);
      group.onpointerleave = () => onPoint(null);
    };
    this.#links = scene.edges.map(([one, other, weight], index) => {
      const group = shape("g", this.#svg);
      watch(group, { link: index });
      const lines = ["link", "reach"].map((name) => shape("line", group, { class: name }));
      return { one, other, weight, lines };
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
      watch(group, { agent: name });
      group.onclick = () => onPick(name);
      group.addEventListener("keydown", (event) => {
        if (event.key !== "Enter" && event.key !== " ") return;
        event.preventDefault();
        onPick(name);
      });
      this.#agents.set(name, { group, halo, reach, body, label, place: scene.places[index] });
    });
    this.#arrange();
  }

  setHealth(health) {
    this.#health = health;
    for (const [name, { group }] of this.#agents) {
      set(group, { class: `agent ${STATES[health.agents[name]?.phase] ?? "waiting"}` });
    }
    this.#links.forEach(({ lines }, i) => set(lines[0], { class: `link ${health.links[i]?.state ?? "up"}` }));
  }

  /** Give each of `names` a halo, by its share from 0 to 1. */
  setHalos(names, shares) {
    const most = Math.max(16, this.#radius);
    // Each change repaints a part of the graph, so a large one changes in coarser steps.
    const grain = names.length > 20 ? 4 : 1;
    names.forEach((name, i) => {
      const width = grain * Math.floor((most * shares[i]) / grain);
      if (this.#agents.has(name)) set(this.#agents.get(name).halo, { r: width && this.#radius + width });
    });
  }

  /** One line on an agent or a link. */
  describe({ agent, link }) {
    if (agent !== undefined) {
      const { phase = "unknown", notes = [] } = this.#health?.agents[agent] ?? {};
      const degree = this.#links.filter(({ one, other }) => one === agent || other === agent).length;
      return [`Agent ${agent}`, phase, plural(degree, "neighbour"), ...notes].join(" · ");
    }
    const { one, other, weight } = this.#links[link];
    const { state = "up", missed = 0, latency } = this.#health?.links[link] ?? {};
    const parts = [`Link ${one} – ${other}`, state, `weight ${number(weight)}`, `${count(missed)} missed`];
    return [...parts, ...(latency ? [`${number(1000 * latency, 2)} ms`] : [])].join(" · ");
  }

  #arrange() {
    const agents = [...this.#agents.values()];
    const { clientWidth: width, clientHeight: height } = this.#svg.parentElement;
    if (!agents.length) return;
    const radius = Math.max(2, Math.min(22, 0.2 * Math.sqrt((width * height) / agents.length)));
    const inside = [...this.#agents.keys()].every((name) => name.length <= 3);
    const margin = radius + (inside && radius < 12 ? 6 : 22);
    const axes = [width, height].map((room, axis) => {
      const values = agents.map(({ place }) => place[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return { room, middle: (low + high) / 2, scale: (room - 2 * margin) / Math.max(high - low, 0.01) };
    });
    // A small graph keeps its shape, and a large one needs all the room there is.
    const limit = Math.min(axes[0].scale, axes[1].scale) * (agents.length > 20 ? 1.8 : 1);
    this.#radius = radius;
    this.#svg.style.setProperty("--thickness", radius > 12 ? "2.5px" : "1.2px");
    for (const agent of agents) {
      agent.at = axes.map(({ room, middle, scale }, axis) => room / 2 + (agent.place[axis] - middle) * Math.min(scale, limit));
    }
    if (agents.length <= MOST_SEPARATED) separate(agents.map(({ at }) => at), 2.5 * radius);
    for (const [name, agent] of this.#agents) {
      set(agent.group, { transform: `translate(${agent.at})` });
      set(agent.body, { r: radius });
      set(agent.reach, { r: radius + 2 });
      const short = name.length > 14 ? `${name.slice(0, 13)}…` : name;
      agent.label.textContent = radius >= (inside ? 6.5 : 12) ? short : "";
      const size = Math.min(15, radius * (name.length > 2 ? 0.8 : 1.05));
      set(agent.label, inside ? { "font-size": size } : { "font-size": 12, y: radius + 10, class: "below" });
    }
    for (const { one, other, lines } of this.#links) {
      const [[x1, y1], [x2, y2]] = [one, other].map((name) => this.#agents.get(name).at);
      for (const line of lines) set(line, { x1, y1, x2, y2 });
    }
  }
}
