// One uPlot chart that fills its box.

import { number, powerOfTen } from "./text.js";

// uPlot scales only whole font sizes to the screen's density.
const FONT = `12px ${getComputedStyle(document.documentElement).fontFamily}`;

export const theme = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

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
function extent(curves) {
  let [low, high] = [Infinity, -Infinity];
  for (const { values } of curves) {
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

/** uPlot draws the axes and any `series`. Hundreds of curves are too slow as series, and are traced here. */
export class Chart {
  #box;
  #plot;
  #shown = { times: [], range: [0, 1], marks: [], curves: [] };

  /** A `logarithmic` chart takes its values as exponents of ten. */
  constructor(box, { logarithmic = false, series = [{}] } = {}) {
    this.#box = box;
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
      padding: [8, 20, 0, 0],
      pxAlign: 0,
      legend: { show: false },
      cursor: { show: false },
      scales: {
        x: { time: false, range: () => this.#shown.range },
        y: { range: (_, low, high) => (logarithmic ? decadeRange(low, high) : linearRange(...extent(this.#shown.curves))) },
      },
      axes: [
        {
          ...axis,
          size: 24,
          splits: (plot, _, low, high) => ticks(low, high, plot.width / (50 + 10 * Math.max(1, Math.log10(high)))),
          values: (_, values) => labels(values).map((text) => `${text} s`),
        },
        {
          ...axis,
          size: (_, texts) => Math.max(50, 14 + 7 * Math.max(0, ...(texts ?? []).map((text) => text.length))),
          splits: (plot, _, low, high) => ticks(low, high, plot.height / 27, logarithmic ? 1 : 0),
          values: (_, values) => (logarithmic ? values.map((value) => (value ? powerOfTen(value) : "1")) : labels(values)),
        },
      ],
      series: [{}, ...series.map((each) => ({ points: { show: false }, pxAlign: 0, ...each }))],
      hooks: { draw: [(plot) => this.#paint(plot)] },
    };
    this.#plot = new uPlot(options, [[], ...series.map(() => [])], box);
    new ResizeObserver(() => this.#plot.setSize(this.#size())).observe(box);
  }

  /** Over the `range` of `times`, draw `curves` or the `data` of the series, and lines at `marks`. */
  draw({ times, range, marks, curves = [], data = [times.map(() => null)] }) {
    this.#shown = { times, range, marks, curves };
    this.#plot.setData([times, ...data]);
  }

  #size() {
    return { width: Math.max(100, this.#box.clientWidth), height: Math.max(60, this.#box.clientHeight) };
  }

  #paint(plot) {
    const { ctx: context, bbox: box, scales } = plot;
    const { times, range, marks, curves } = this.#shown;
    const toX = (time) => plot.valToPos(time, "x", true);
    const [top, scale] = [scales.y.max, box.height / (scales.y.max - scales.y.min)];
    const toY = (value) => box.top + (top - value) * scale;
    const xs = times.map(toX);
    context.save();
    context.setLineDash([]);
    context.lineJoin = "bevel";
    for (const { values, colour, width } of curves) {
      context.beginPath();
      trace(context, xs, values, toY);
      context.strokeStyle = colour;
      context.lineWidth = width * devicePixelRatio;
      context.stroke();
    }
    context.beginPath();
    for (const time of marks.filter((mark) => mark >= range[0] && mark <= range[1])) {
      context.moveTo(toX(time), box.top);
      context.lineTo(toX(time), box.top + box.height);
    }
    context.setLineDash([3 * devicePixelRatio, 3 * devicePixelRatio]);
    context.lineWidth = devicePixelRatio;
    context.strokeStyle = theme("link");
    context.stroke();
    context.restore();
  }
}
