// The certificate and the list of events.

import { byId, element, number, plural, seconds, show } from "./text.js";

const METHODS = { riccati: "Riccati design", refine: "refined design", given: "given gains", none: "no design" };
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
  ["actual_cost", "actual cost", "The sampled cost with this run's laws, links and linear plants"],
  ["bound", "bound", "What the Riccati design guarantees"],
  ["gamma", "γ", "The specification"],
];
const MOST_ENTRIES = 8;

function matrix(rows) {
  if (rows.flat().length > MOST_ENTRIES) return `${rows.length}×${rows[0].length} matrix`;
  return `[${rows.map((row) => row.map((entry) => number(entry)).join(", ")).join("; ")}]`;
}

export function showCertificate({ certificate: given, revision }) {
  // Where laws run, the figures of the H2 gains are not those of the network.
  const ofNetwork = given.uncovered?.length && given.actual;
  const shown = ofNetwork ? { uncovered: given.uncovered, warnings: given.warnings, actual: given.actual } : given;
  const certificate = { ...shown, actual_cost: given.actual?.sampled_cost };
  const { method, verdict, stable, F, G, lambda2, lambdaN, max_delay, actual, uncovered, warnings } = certificate;
  show(byId("method"), (METHODS[method] ?? "") + (revision ? `, revision ${revision}` : ""));
  const unstable = stable === false || actual?.stable === false;
  const ofLaws = { true: ["stable", "good"], false: ["unstable", "bad"] }[actual?.stable] ?? ["not for this run", "warn"];
  const judged = uncovered?.length ? ofLaws : unstable ? ["unstable", "bad"] : VERDICTS[verdict];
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
    ["F", F && method !== "none" && matrix(F)],
    ["Gᵀ", G && method !== "none" && matrix(G[0].map((_, column) => G.map((row) => row[column])))],
    ["λ", lambda2 && [...new Set([number(lambda2), number(lambdaN)])].join(" to ")],
    ["largest step", certificate.max_step && `${number(certificate.max_step)} s`],
    ["largest delay", Number.isFinite(max_delay) && plural(max_delay, "step")],
    ["largest loss", actual?.max_loss && `${number(100 * actual.max_loss)}%`],
    ["leaves out", (actual?.leaves_out ?? given.leaves_out ?? []).join("; ")],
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
