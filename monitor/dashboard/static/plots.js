// The four plots, and the page's copy of the curves.

import { Chart, theme } from "./chart.js";
import { summarise } from "./crowd.js";
import { byId, count, fill, number, plural, show } from "./text.js";

const MANY = 20;
const CROWD = 40;
const DIMMED = "#8892a655";
// The disagreement of all agents, that which lacks some, and the tracking error.
const SERIES = [
  { stroke: () => theme("accent"), fill: () => `${theme("accent")}18`, fillTo: (plot) => plot.scales.y.min, width: 2 },
  { stroke: "#f0a020", width: 2 },
  { stroke: () => theme("text"), width: 1 },
];

const chosen = (id) => Math.max(0, byId(id).selectedIndex);

/** Those of `rows` whose curve is not that of an earlier one, up to rounding. */
function distinct(curves, rows) {
  const alike = (one, other) => curves[one].every((value, i) => Math.abs(value - curves[other][i]) <= 1e-6 * Math.abs(value));
  return rows.reduce((kept, row) => (kept.some((other) => alike(row, other)) ? kept : [...kept, row]), []);
}

export class Plots {
  #cards = ["x", "w", "u"].map((name) => byId(`plot-${name}`));
  #charts = this.#cards.map((card, s) => new Chart(card.querySelector(".canvas"), { named: s === 0 }));
  #spread = new Chart(byId("plot-disagreement").querySelector(".canvas"), { logarithmic: true, series: SERIES });
  #scene = null;
  #colours = new Map();
  #curves = null;
  #span = "recent";
  #wantedSpan = null;
  #disturbances = [];
  #singled = null;

  constructor() {
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.draw());
    byId("span").addEventListener("change", ({ target }) => (this.#wantedSpan = target.value));
    byId("views").addEventListener("change", () => {
      // An entry against itself is only a diagonal.
      if (this.wish.view === "plane" && chosen("entry-x") === chosen("entry-across")) {
        byId("entry-x").selectedIndex = chosen("entry-across") ? 0 : 1;
      }
    });
  }

  /** What the user has chosen to see. */
  get wish() {
    return {
      span: this.#wantedSpan,
      entries: ["entry-x", "entry-w", "entry-u"].map(chosen),
      view: byId("views").querySelector(":checked").value,
      across: chosen("entry-across"),
    };
  }

  get disagreement() {
    return this.#curves?.disagreement.at(-1);
  }

  get tracking() {
    return this.#curves?.tracking.at(-1);
  }

  /** The agents' names, and each one's error against the largest in view. */
  get shares() {
    const { agents = [], distances, disagreement = [], tracking = [] } = this.#curves ?? {};
    const peak = Math.max(1e-9, ...disagreement, ...tracking, ...(distances ?? []));
    return [agents, agents.map((_, i) => Math.sqrt((distances?.[i] ?? 0) / peak))];
  }

  setScene(scene, colours) {
    this.#scene = scene;
    this.#colours = colours;
  }

  setDisturbances(times) {
    this.#disturbances = times.map((time) => ({ kind: "disturbance", from: time, to: time }));
  }

  /** Bring one agent's curves forward, or with null all of them. */
  single(agent) {
    if (agent === this.#singled) return;
    this.#singled = agent;
    this.draw();
  }

  /** Keep the slots from `update.first` to `update.start`, and append those of `update`. */
  extend(update, span) {
    const old = this.#curves;
    const keep = old !== null && update.start > update.first;
    const join = (pick) =>
      keep ? pick(old).slice(update.first - old.first, update.start - old.first).concat(pick(update)) : pick(update);
    const joinRows = (pick) => pick(update)?.map((_, row) => join((curves) => pick(curves)[row]));
    this.#span = span;
    if (this.#wantedSpan === null) byId("span").value = span;
    this.#curves = {
      ...update,
      distances: update.distances ?? (keep ? old.distances : null),
      signals: update.signals.map((_, s) => joinRows((curves) => curves.signals[s])),
    };
    for (const key of ["disagreement", "tracking", "lacking"]) this.#curves[key] = join((curves) => curves[key]);
    for (const key of ["guides", "across", "guides_across"]) this.#curves[key] = joinRows((curves) => curves[key]);
  }

  draw() {
    if (this.#curves === null) return;
    const { first, stride, capacity, agents, signals, disagreement, pairs, guides, across, guides_across } = this.#curves;
    const { step, steps } = this.#scene;
    this.#label();
    const times = disagreement.map((_, i) => (first + i) * stride * step);
    const slots = this.#span === "whole" && steps ? Infinity : Math.max(capacity / 4, times.length);
    const last = Math.min((first + slots) * stride, steps ?? Infinity);
    const range = [first * stride * step, Math.max(last, first * stride + 1) * step];
    const planned = this.#curves.marks.map(([kind, from, to]) => ({ kind, from: from * step, to: (to ?? Infinity) * step }));
    const axis = { times, range, marks: [...planned, ...this.#disturbances] };

    const alone = agents.map((name) => [name]);
    this.#drawSignal(0, axis, signals[0], pairs ?? alone, { guides, across, guides_across });
    for (const s of [1, 2]) this.#drawSignal(s, axis, signals[s], alone);
    this.#drawDisagreement(axis);
  }

  /** Each row belongs to one agent or to a pair, and takes the colour of the last. */
  #drawSignal(s, axis, rows, owners, { guides = [], across, guides_across } = {}) {
    const paired = owners[0]?.length === 2;
    const singled = [...rows.keys()].filter((row) => owners[row].includes(this.#singled));
    const crowd = rows.length > CROWD ? summarise(rows, paired ? guides : null) : null;
    const colourOf = (row) => this.#colours.get(owners[row].at(-1)) ?? DIMMED;
    const curve = (row, width, colour = colourOf(row)) => ({ values: rows[row], across: across?.[row], width, colour });
    // Browsers draw hairlines many times faster than wider ones.
    const width = rows.length > MANY ? 1 / devicePixelRatio : 1.6;
    const drawn = crowd?.strays ?? [...rows.keys()];
    const dashed = { dashed: true, width: 1.2, colour: theme("text") };
    // Links mostly want the same gap, and dashes on top of each other make a solid line.
    const wanted = paired ? distinct(guides, [...drawn, ...singled]) : [...guides.keys()];
    const curves = [
      ...(crowd && across ? rows.map((_, row) => curve(row, 0)) : []),
      ...drawn.map((row) => curve(row, width, singled.length ? DIMMED : undefined)),
      ...singled.map((row) => curve(row, 2.4)),
      ...wanted.map((row) => ({ values: guides[row], across: guides_across?.[row], ...dashed })),
    ];
    this.#charts[s].draw({ ...axis, curves, band: across ? undefined : crowd?.band, plane: Boolean(across) });

    const all = paired ? this.#scene.edges.length : this.#scene.agents.length;
    const noun = paired ? "links" : "agents";
    const reading = (row) => `${paired ? "" : "agent "}${owners[row].join(" – ")}: ${number(rows[row].at(-1), 4)}`;
    const notes = [
      rows.length < all && `${count(rows.length)} of ${count(all)} ${noun}`,
      crowd && `${across ? "Paths of" : "A band for all, and"} the ${crowd.strays.length} ${noun} furthest out`,
    ];
    const note = singled.length ? singled.slice(0, 3).map(reading) : s ? [] : notes.filter(Boolean);
    show(this.#cards[s].querySelector(".note"), note.join(" · "));
  }

  #drawDisagreement(axis) {
    const { disagreement, tracking, lacking } = this.#curves;
    // A log scale has no zero, so that is drawn a little below all else.
    const least = Math.min(...[...disagreement, ...tracking].filter((value) => value > 0));
    const floor = Number.isFinite(least) ? least / 2 : 1e-16;
    const exponent = (value) => (value === null ? null : Math.log10(value || floor));
    const whole = disagreement.map((value, i) => (lacking[i] ? null : exponent(value)));
    const partial = disagreement.map((value, i) => (lacking[i] ? exponent(value) : null));
    this.#spread.draw({ ...axis, data: [whole, partial, tracking.map(exponent)] });
    const absent = lacking.at(-1);
    const led = tracking.some((value) => value !== null);
    const note = absent ? `without ${plural(absent, "agent")}` : led ? "tracking" : "";
    show(byId("plot-disagreement").querySelector(".note"), note, absent ? "note warn" : led ? "note line" : "note");
  }

  #label() {
    const { state, view, w_size, goal, sparse } = this.#curves;
    const { names, offsets, reference, leader } = this.#scene;
    const errors = view === "errors" && goal;
    fill(byId("entry-x"), errors ? Array.from({ length: goal }, (_, i) => `error ${i + 1}`) : names[state]);
    fill(byId("entry-across"), names[state]);
    fill(byId("entry-u"), names.u);
    fill(byId("entry-w"), Array.from({ length: w_size }, (_, i) => `w${i + 1}`));
    const plane = byId("views").querySelector("[value=plane]");
    if (plane.checked && names[state].length < 2) byId("views").querySelector("input").checked = true;
    const hidden = [
      [plane.parentElement, names[state].length < 2],
      [byId("views").querySelector("[value=sent]").parentElement, !sparse && view !== "sent"],
      [byId("entry-x"), view === "sent"],
      [byId("against"), view !== "plane"],
      [byId("entry-u"), String(names.u) === "u1"],
      [byId("entry-w"), w_size < 2],
      [this.#cards[1], w_size === 0 && this.#curves.disagreement.length > 0],
    ];
    for (const [part, away] of hidden) if (part.hidden !== away) part.hidden = away;

    const what = state === "x" ? "state" : "output";
    const own = `Each agent's ${what}${offsets ? " less its offset" : ""}`;
    const guide = reference ? ". The reference is dashed" : "";
    const meanings = {
      states: own + guide,
      sent: "The samples that each agent has sent since the dashboard started",
      errors: goal ? "Each agent's error, as the goal defines it" : `${own}, ${offsets ? "and " : ""}less the ${reference ? "reference's" : leader === null ? "mean" : "leader's"}`,
      gaps: "The difference along each link. The wanted one is dashed",
      plane: `Each agent's path${guide}`,
    };
    show(byId("meaning"), `${meanings[view]}.`);
  }
}
