// The tables of agents and links.
import { byId, count, element, number, show } from "./text.js";

const MOST_ROWS = 60;
const TONES = { offline: "bad", failed: "bad", halted: "bad", down: "bad", shut: "bad", lossy: "warn" };

const milliseconds = (time) => (time === null ? "–" : `${number(1000 * time, 2)} ms`);

/** Rows keep their elements, so that a reader's place and selection stay while numbers change. */
function fillTable(id, rows) {
  const body = byId(id).tBodies[0];
  // Of very many, those in trouble come first.
  const rank = ([, state]) => ["bad", "warn", undefined].indexOf(TONES[state]);
  const shown = rows.length > MOST_ROWS ? [...rows].sort((one, other) => rank(one) - rank(other)).slice(0, MOST_ROWS) : rows;
  while (body.rows.length > shown.length) body.deleteRow(-1);
  shown.forEach((cells, index) => {
    const row = body.rows[index] ?? body.insertRow();
    cells.forEach((text, column) => {
      const cell = row.cells[column] ?? row.appendChild(element(column ? "td" : "th"));
      show(cell, text, (column === 1 && TONES[text]) || "");
    });
  });
  const more = rows.length - shown.length;
  show(byId(id).caption, more ? `and ${count(more)} more` : "");
  byId(id).hidden = !rows.length;
}

export function showTables({ agents, directions }) {
  const share = (sent) => (sent === null ? "–" : `${number(100 * sent, 2)}%`);
  fillTable("agents", Object.entries(agents).map(([name, each]) => [name, each.halted ? "halted" : each.phase, milliseconds(each.lateness), share(each.sent), count(each.missed)]));
  fillTable("links", directions.map((each) => [`${each.from} → ${each.to}`, each.state, milliseconds(each.latency), milliseconds(each.worst), count(each.missed)]));
}
