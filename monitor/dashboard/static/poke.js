// The form that says what a click on an agent sends.

import { address } from "./socket.js";
import { byId } from "./text.js";

const kind = byId("kind");

function showFields() {
  for (const label of document.querySelectorAll("[data-kinds]")) {
    label.hidden = !label.dataset.kinds.split(" ").includes(kind.value);
  }
}
kind.addEventListener("change", showFields);
showFields();

// What is no number goes out as it was typed, so that the refusal can name it.
const parse = (text) => (Number.isFinite(Number(text)) ? Number(text) : text);
const words = (id) => byId(id).value.split(/[\s,;[\]]+/).filter(Boolean);

/** Fill in a value, unless the one that is there has the right length. */
export function suggest(value) {
  if (words("value").length !== value.length) byId("value").value = value.join(", ");
}

/** Disturb an agent, and return its answer. */
export async function poke(agent) {
  const request = { kind: kind.value };
  for (const id of ["value", "duration", "frequency"]) {
    const text = byId(id).value.trim();
    if (text && !byId(id).parentElement.hidden) request[id] = id === "value" ? words(id).map(parse) : parse(text);
  }
  try {
    const reply = await fetch(address("disturb", { agent }), { method: "POST", body: JSON.stringify(request) });
    return { kind: request.kind, ...(await reply.json()) };
  } catch {
    return { accepted: false, reason: "the dashboard's server does not answer" };
  }
}
