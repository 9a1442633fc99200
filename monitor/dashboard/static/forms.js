// The forms: what a click on an agent sends, and a target for the reference.

import { post } from "./socket.js";
import { byId, element, fill, label } from "./text.js";

const kind = byId("kind");
let known = "";

// What is no number goes out as it was typed, so that the refusal can name it.
const parse = (text) => (Number.isFinite(Number(text.replace("−", "-"))) ? Number(text.replace("−", "-")) : text);
const words = () => byId("value").value.split(/[\s,;[\]]+/).filter(Boolean);

function showFields() {
  for (const field of document.querySelectorAll("[data-kinds]")) {
    field.hidden = !field.dataset.kinds.split(" ").includes(kind.value);
  }
  // A list has a number for each entry.
  byId("entry").disabled = words().length > 1;
}
kind.addEventListener("change", showFields);
byId("value").addEventListener("input", showFields);
showFields();

/** Offer this run's names. What the user has typed stays, unless they change. */
export function prepareForms({ names, nudge, reference }) {
  byId("target").hidden = !reference;
  if (known === (known = JSON.stringify(names))) return;
  fill(byId("entry"), names.d, nudge);
  const goals = names.x.map((name) => {
    const goal = element("label", "", label(name));
    goal.append(Object.assign(element("input"), { placeholder: "free", autocomplete: "off" }));
    return goal;
  });
  byId("goals").replaceChildren(...goals);
}

/** Disturb an agent, and return its answer. */
export async function poke(agent) {
  const request = { kind: kind.value };
  for (const id of ["value", "duration", "frequency"]) {
    const text = byId(id).value.trim();
    if (text && !byId(id).parentElement.hidden) request[id] = id === "value" ? words().map(parse) : parse(text);
  }
  if (request.value?.length === 1) {
    request.value = [...byId("entry").options].map(({ selected }) => (selected ? request.value[0] : 0));
  }
  return { kind: request.kind, ...(await post("disturb", request, { agent })) };
}

/** Send the target in the form, and return the coordinator's answer. */
export async function sendTarget() {
  const fields = [...byId("goals").querySelectorAll("input"), byId("within")];
  const numbers = fields.map(({ value }) => (value.trim() ? parse(value.trim()) : null));
  const wrong = numbers.find((each) => typeof each === "string");
  if (wrong) return { accepted: false, reason: `“${wrong}” is no number` };
  const within = numbers.pop();
  if (numbers.every((each) => each === null)) return { accepted: false, reason: "give a value for at least one state" };
  return post("goto", { value: numbers, within });
}
