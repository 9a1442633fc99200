// The certificate and the list of events.

import { byId, element, number, plural, seconds, show } from "./text.js";

const METHODS = { riccati: "Riccati design", refine: "refined design", given: "given gains" };
const VERDICTS = {
  met_by_bound: ["γ met by the bound", "good"],
  met_by_cost: ["γ met by the exact cost", "good"],
  not_met: ["γ not met", "bad"],
  below_floor: ["γ below the floor", "bad"],
  undecided: ["γ undecided", "warn"],
};
const COSTS = [
  ["floor", "floor", "No linear controller gets below this"],
  ["cost", "H₂ cost J", "The exact cost of these gains"],
  ["sampled_cost", "sampled cost", "The cost at this run's step and delay"],
  ["bound", "bound", "What the Riccati design guarantees"],
  ["gamma", "γ", "The specification"],
];
const MOST_ENTRIES = 8;

function matrix(rows) {
  if (rows.flat().length > MOST_ENTRIES) return `${rows.length}×${rows[0].length} matrix`;
  return `[${rows.map((row) => row.map((entry) => number(entry)).join(", ")).join("; ")}]`;
}

export function showCertificate({ certificate, revision }) {
  const { method, verdict, stable, F, G, lambda2, lambdaN, max_delay, warnings } = certificate;
  show(byId("method"), (METHODS[method] ?? "") + (revision ? `, revision ${revision}` : ""));
  const judged = stable === false ? ["unstable", "bad"] : VERDICTS[verdict];
  show(byId("verdict"), ...(judged ?? (stable ? ["synchronises", "good"] : ["", ""])));

  const costs = COSTS.filter(([key]) => Number.isFinite(certificate[key]));
  const largest = Math.max(...costs.map(([key]) => certificate[key]));
  const cells = costs.flatMap(([key, name, title]) => {
    const main = key === "cost" ? " main" : "";
    const row = [["name", name], ["bar", ""], ["amount", number(certificate[key], 6)]].map(([part, text]) =>
      Object.assign(element("span", part + main, text), { title }),
    );
    row[1].style.width = `${(100 * certificate[key]) / largest}%`;
    return row;
  });
  byId("costs").replaceChildren(...cells);

  const facts = [
    ["F", F && matrix(F)],
    ["Gᵀ", G && matrix(G[0].map((_, column) => G.map((row) => row[column])))],
    ["λ", lambda2 && `${number(lambda2)} to ${number(lambdaN)}`],
    ["largest step", certificate.max_step && `${number(certificate.max_step)} s`],
    ["largest delay", Number.isFinite(max_delay) && plural(max_delay, "step")],
  ];
  const pairs = facts.filter(([, text]) => text).map(([name, text]) => {
    const pair = element("div");
    pair.append(element("dt", "", name), element("dd", "", text));
    return pair;
  });
  byId("facts").replaceChildren(...pairs);
  byId("warnings").replaceChildren(...(warnings ?? []).map((text) => element("li", "", text)));
}

export function showLog(lines, step) {
  const items = lines.map(({ level, time, text }) => {
    const item = element("li", level);
    item.append(element("span", "time", time === null ? "" : seconds(time, step)), element("span", "", text));
    return item;
  });
  byId("log").replaceChildren(...items);
}
