// Too many curves to tell apart: the band that holds them all, and the few that stray furthest.

const STRAYS = 4;

/** The lowest and the highest value at each slot, and the indices of the strays. */
export function summarise(rows, guides = null) {
  const slots = rows[0].length;
  const [lows, highs] = [Infinity, -Infinity].map((start) => new Float64Array(slots).fill(start));
  const [sums, counts] = [new Float64Array(slots), new Float64Array(slots)];
  for (const values of rows) {
    for (let i = 0; i < slots; i++) {
      const value = values[i];
      if (value === null) continue;
      if (value < lows[i]) lows[i] = value;
      if (value > highs[i]) highs[i] = value;
      sums[i] += value;
      counts[i]++;
    }
  }
  // Each strays from its own guide if it has one, or else from the mean.
  const peaks = rows.map((values, row) => {
    let peak = 0;
    for (let i = 0; i < slots; i++) {
      if (values[i] !== null) peak = Math.max(peak, Math.abs(values[i] - (guides?.[row][i] ?? sums[i] / counts[i])));
    }
    return peak;
  });
  return {
    band: [lows, highs].map((edge) => Array.from(edge, (value, i) => (counts[i] ? value : null))),
    strays: [...peaks.keys()].sort((one, other) => peaks[other] - peaks[one]).slice(0, STRAYS),
  };
}
