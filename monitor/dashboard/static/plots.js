// The four plots, and the page's copy of the curves.

import { Chart, theme } from "./chart.js";
import { byId, count, element, number, plural, show, subscript } from "./text.js";

const MANY = 20;
const DIMMED = "#8892a655";
// The disagreement of all agents, and that which lacks some.
const SERIES = [
  { stroke: () => theme("accent"), fill: () => `${theme("accent")}18`, fillTo: (plot) => plot.scales.y.min, width: 2 },
  { stroke: "#f0a020", width: 2 },
];

export class Plots {
  #cards = ["x", "w", "u"].map((name) => byId(`plot-${name}`));
  #charts = this.#cards.map((card) => new Chart(card.querySelector(".canvas")));
  #spread = new Chart(byId("plot-disagreement").querySelector(".canvas"), { logarithmic: true, series: SERIES });
  #scene = null;
  #colours = new Map();
  #curves = null;
  #span = "recent";
  #marks = [];
  #singled = null;
  #labelled = "";

  constructor() {
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.draw());
  }

  /** The entry of x, of w and of u that the user has chosen. */
  get entries() {
    return this.#cards.map((card) => Math.max(0, card.querySelector("select").selectedIndex));
  }

  get disagreement() {
    return this.#curves?.disagreement.at(-1);
  }

  /** The agents' names, and each one's distance from the mean against the largest in view. */
  get shares() {
    const { agents = [], distances, disagreement = [] } = this.#curves ?? {};
    const peak = Math.max(1e-9, ...disagreement);
    return [agents, agents.map((_, i) => Math.sqrt((distances?.[i] ?? 0) / peak))];
  }

  setScene(scene, colours) {
    this.#scene = scene;
    this.#colours = colours;
    this.#labelled = "";
  }

  setMarks(times) {
    this.#marks = times;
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
    this.#span = span;
    this.#curves = {
      ...update,
      distances: update.distances ?? (keep ? old.distances : null),
      disagreement: join((curves) => curves.disagreement),
      lacking: join((curves) => curves.lacking),
      signals: update.signals.map((rows, s) => rows.map((_, a) => join((curves) => curves.signals[s][a]))),
    };
  }

  draw() {
    if (this.#curves === null) return;
    const { first, stride, capacity, agents, signals, disagreement, lacking, state } = this.#curves;
    const { step, steps, members } = this.#scene;
    if (state !== this.#labelled) this.#label(state);
    this.#labelled = state;

    const times = disagreement.map((_, i) => (first + i) * stride * step);
    const slots = this.#span === "whole" && steps ? Infinity : Math.max(capacity / 4, times.length);
    const last = Math.min((first + slots) * stride, steps ?? Infinity);
    const range = [first * stride * step, Math.max(last, first * stride + 1) * step];

    const singled = agents.indexOf(this.#singled);
    const some = agents.length < members.length ? `${count(agents.length)} of ${count(members.length)} agents` : "";
    // Browsers draw hairlines many times faster than wider ones.
    const width = agents.length > MANY ? 1 / devicePixelRatio : 1.6;
    const colours = agents.map((name) => this.#colours.get(name));
    this.#charts.forEach((chart, s) => {
      const curves = signals[s].map((values, a) => ({ values, width, colour: singled < 0 ? colours[a] : DIMMED }));
      if (singled >= 0) curves.push({ values: signals[s][singled], width: 2.4, colour: colours[singled] });
      chart.draw({ times, range, marks: this.#marks, curves });
      const note = singled < 0 ? some : `agent ${this.#singled}: ${number(signals[s][singled].at(-1), 4)}`;
      show(this.#cards[s].querySelector(".note"), note);
    });

    // A log scale has no zero, so that is drawn a little below all else.
    const least = Math.min(...disagreement.filter((value) => value > 0));
    const floor = Number.isFinite(least) ? least / 2 : 1e-16;
    const exponents = disagreement.map((value) => (value === null ? null : Math.log10(value || floor)));
    const whole = exponents.map((value, i) => (lacking[i] ? null : value));
    const partial = exponents.map((value, i) => (lacking[i] ? value : null));
    this.#spread.draw({ times, range, marks: this.#marks, data: [whole, partial] });
    const absent = lacking.at(-1);
    const note = absent ? `without ${plural(absent, "agent")}` : "";
    show(byId("plot-disagreement").querySelector(".note"), note, absent ? "note warn" : "note");
  }

  #label(state) {
    [state, "w", "u"].forEach((name, s) => {
      const select = this.#cards[s].querySelector("select");
      const [size, chosen] = [this.#scene.sizes[name], select.selectedIndex];
      select.replaceChildren(...Array.from({ length: size }, (_, i) => new Option(name + subscript(i + 1))));
      select.selectedIndex = Math.max(0, Math.min(chosen, size - 1));
      select.hidden = size === 1;
    });
    const title = state === "x" ? "State " : "Output ";
    const shift = this.#scene.offsets ? " − offset" : "";
    this.#cards[0].querySelector("h2").replaceChildren(title, element("var", "", state), shift);
  }
}
