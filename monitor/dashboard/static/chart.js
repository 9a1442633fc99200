// One uPlot chart that fills its box.

import { number, powerOfTen } from "./text.js";

// uPlot scales only whole font sizes to the screen's density.
const FONT = `12px ${getComputedStyle(document.documentElement).fontFamily}`;

const TONES = { target: "good", formation: "accent", outage: "bad" };

// Reading a style makes the browser lay the page out, which is too slow for every frame.
const known = new Map();
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => known.clear());

export function theme(name) {
  if (!known.has(name)) known.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`));
  return known.get(name);
}

/** Round numbers from `low` to `high`: at most about `wanted`, and at least `least` apart. */
function ticks(low, high, wanted, least = 0) {
  const rough = Math.max((high - low) / Math.max(wanted, 2), least);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const gap = unit * [1, 2, 5, 10].find((factor) => factor * unit >= 0.999 * rough);
  const first = Math.ceil(low / gap - 1e-9);
  return Array.from({ length: Math.floor(high / gap + 1e-9) - first + 1 }, (_, i) => (first + i) * gap || 0);
}

function labels(values) {
  const largest = Math.max(...values.map(Math.abs));
  const gap = values.length > 1 ? values[1] - values[0] : largest;
  const digits = Math.floor(Math.log10(largest) + 1e-9) - Math.floor(Math.log10(gap) + 1e-9) + 1;
  return values.map((value) => number(value, Math.min(12, digits || 1)));
}

function linearRange(low, high) {
  if (low === null) return [-1, 1];
  // Agents that agree should look so, and not have their rounding errors magnified.
  const middle = (low + high) / 2;
  const half = Math.max(0.54 * (high - low), 1e-3 * Math.abs(middle), 1e-9);
  return [middle - half, middle + half];
}

function decadeRange(low, high) {
  return low === null ? [-3, 1] : [Math.min(Math.floor(low), Math.ceil(high) - 2), Math.ceil(high + 0.05)];
}

/** The least and the greatest value of all curves, or nulls if there is none. */
function extent(lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const values of lists) {
    for (const value of values) {
      if (value === null) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return low <= high ? [low, high] : [null, null];
}

/** Add a curve to the path, without the points inside level stretches: agents that agree have many. */
function trace(context, xs, values, toY) {
  let level = NaN;
  let skipped = false;
  for (let i = 0; i < values.length; i++) {
    const y = values[i] === null ? NaN : toY(values[i]);
    if (Math.abs(y - level) < 0.2 && i < values.length - 1) {
      skipped = true;
      continue;
    }
    if (skipped) context.lineTo(xs[i - 1], toY(values[i - 1]));
    if (Number.isNaN(level)) context.moveTo(xs[i], y);
    else context.lineTo(xs[i], y);
    level = y;
    skipped = false;
  }
}

/** Add a path in the plane. */
function wander(context, across, values, toX, toY) {
  values.forEach((value, i) => {
    if (value !== null) context[i && values[i - 1] !== null ? "lineTo" : "moveTo"](toX(across[i]), toY(value));
  });
}

/** Add the area between two curves, as one shape for each stretch that has data. */
function enclose(context, xs, [lows, highs], toY) {
  for (let first = 0, end = 0; first < lows.length; first = end + 1) {
    for (end = first; end < lows.length && lows[end] !== null; end++) {
      context[end > first ? "lineTo" : "moveTo"](xs[end], toY(highs[end]));
    }
    for (let i = end - 1; i >= first; i--) context.lineTo(xs[i], toY(lows[i]));
  }
}

/** uPlot draws the axes and any `series`. Hundreds of curves are too slow as series, and are traced here. */
export class Chart {
  #box;
  #plot;
  #named;
  #visible = true;
  #shown = { times: [], range: [0, 1], marks: [], curves: [] };

  /** A `logarithmic` chart takes its values as exponents of ten. A `named` one labels its marks. */
  constructor(box, { logarithmic = false, named = false, series = [{}] } = {}) {
    this.#box = box;
    this.#named = named;
    // uPlot's own choice of ticks gives up on very large and very small ranges.
    const axis = {
      font: FONT,
      space: 0,
      incrs: [1],
      gap: 5,
      stroke: () => theme("muted"),
      grid: { stroke: () => theme("grid"), width: 1 },
      ticks: { show: false },
    };
    const options = {
      ...this.#size(),
      padding: [named ? 18 : 8, 16, 0, 0],
      pxAlign: 0,
      legend: { show: false },
      cursor: { show: false },
      scales: {
        x: { time: false, range: () => this.#shown.range },
        y: { range: (_, low, high) => (logarithmic ? decadeRange(low, high) : this.#heights()) },
      },
      axes: [
        {
          ...axis,
          size: 24,
          splits: (plot, _, low, high) => ticks(low, high, plot.width / (50 + 10 * Math.log10(Math.max(10, high, -low)))),
          values: (_, values) => labels(values).map((text) => (this.#shown.plane ? text : `${text} s`)),
        },
        {
          ...axis,
          size: (_, texts) => Math.max(44, 14 + 7 * Math.max(0, ...(texts ?? []).map((text) => text.length))),
          splits: (plot, _, low, high) => ticks(low, high, plot.height / 27, logarithmic ? 1 : 0),
          values: (_, values) => (logarithmic ? values.map((value) => (value ? powerOfTen(value) : "1")) : labels(values)),
        },
      ],
      series: [{}, ...series.map((each) => ({ points: { show: false }, pxAlign: 0, ...each }))],
      hooks: { draw: [(plot) => this.#paint(plot)] },
    };
    this.#plot = new uPlot(options, [[], ...series.map(() => [])], box);
    new ResizeObserver(() => this.#plot.setSize(this.#size())).observe(box);
    new IntersectionObserver((entries) => {
      this.#visible = entries.at(-1).isIntersecting;
      this.draw(this.#shown);
    }).observe(box);
  }

  /**
   * Over the `range` of `times`, draw `curves`, a `band` and `marks`, or the `data` of the series.
   * In the `plane`, each curve has its own values `across`.
   */
  draw(shown) {
    const { plane, curves = [], data, marks } = shown;
    const range = plane ? linearRange(...extent(curves.map(({ across }) => across))) : shown.range;
    const times = plane ? range : shown.times;
    this.#shown = { ...shown, times, range, curves, marks: plane ? [] : marks };
    if (this.#visible) this.#plot.setData([times, ...(data ?? [times.map(() => null)])]);
  }

  #heights() {
    const { curves, band = [] } = this.#shown;
    return linearRange(...extent([...curves.map(({ values }) => values), ...band]));
  }

  #size() {
    return { width: Math.max(100, this.#box.clientWidth), height: Math.max(60, this.#box.clientHeight) };
  }

  #paint({ ctx: context, bbox: box, scales: { x, y } }) {
    const { times, curves, band, plane } = this.#shown;
    const toX = (value) => box.left + ((value - x.min) * box.width) / (x.max - x.min);
    const toY = (value) => box.top + ((y.max - value) * box.height) / (y.max - y.min);
    const xs = times.map(toX);
    context.save();
    this.#paintMarks(context, box, toX);
    context.lineJoin = "bevel";
    if (band) {
      context.beginPath();
      enclose(context, xs, band, toY);
      context.fillStyle = `${theme("accent")}30`;
      context.fill();
    }
    for (const { values, across, colour, width, dashed } of curves) {
      context.beginPath();
      if (plane) wander(context, across, values, toX, toY);
      else trace(context, xs, values, toY);
      context.setLineDash(dashed ? [5 * devicePixelRatio, 4 * devicePixelRatio] : []);
      context.strokeStyle = colour;
      context.lineWidth = width * devicePixelRatio;
      if (width) context.stroke();
      if (!plane || (values.at(-1) ?? null) === null) continue;
      context.beginPath();
      context.arc(toX(across.at(-1)), toY(values.at(-1)), (2.5 + width) * devicePixelRatio, 0, 2 * Math.PI);
      context.fillStyle = colour;
      context.fill();
    }
    context.restore();
  }

  /** A line where a disturbance begins, and a tint for as long as anything else lasts. */
  #paintMarks(context, box, toX) {
    const { range, marks } = this.#shown;
    Object.assign(context, { lineWidth: devicePixelRatio, strokeStyle: theme("link"), textAlign: "left", textBaseline: "bottom" });
    context.font = FONT.replace("12", 11 * devicePixelRatio);
    context.setLineDash([3 * devicePixelRatio, 3 * devicePixelRatio]);
    context.beginPath();
    let written = -Infinity;
    for (const { kind, from, to } of marks) {
      if (to < range[0] || from > range[1]) continue;
      const [left, right] = [toX(Math.max(from, range[0])), toX(Math.min(to, range[1]))];
      if (kind === "disturbance") {
        context.moveTo(left, box.top);
        context.lineTo(left, box.top + box.height);
        continue;
      }
      context.fillStyle = `${theme(TONES[kind])}16`;
      context.fillRect(left, box.top, right - left, box.height);
      if (!this.#named || left < written) continue;
      context.fillStyle = theme(TONES[kind]);
      context.fillText(kind, left, box.top - 2 * devicePixelRatio);
      written = left + 1.1 * context.measureText(kind).width;
    }
    context.stroke();
  }
}
