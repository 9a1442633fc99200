// Joins the parts of the page, and says how things stand.

import { poke, prepareForms, sendTarget } from "./forms.js";
import { Graph, colours } from "./graph.js";
import { showCertificate, showLog } from "./panels.js";
import { Plots } from "./plots.js";
import { connect, post } from "./socket.js";
import { showTables } from "./tables.js";
import { byId, count, number, plural, seconds, show } from "./text.js";

const ANSWER_MS = 5000;
const WARNING_MS = 20000;

const plots = new Plots();
const graph = new Graph(byId("graph"), { onPoint, onPick });
let scene = null;
let health = null;
let latest = { phase: "waiting" };
let lost = null;
let pointed = null;
let answer = null;
let connected = false;
let stoppedTimer = null;

const isOver = () => latest.phase === "done" || latest.phase === "failed";

/** The label, its tone, and the banner if one is called for. */
function standing() {
  const { phase, reason, broker, silence, network } = latest;
  if (lost?.refused) return ["No access", "bad", "The token is missing or no longer valid. Open the address that the dashboard printed."];
  if (!connected) return ["Connecting", "calm", "Connecting to the dashboard's server…"];
  if (latest.halted && !lost) return ["Halted", "bad", "The agents are halted. None moves until `h2sync halt --release`."];
  if (phase === "done") return ["Finished", "calm", "The run is over. The page shows how it ended."];
  if (phase === "failed") return ["Failed", "bad", reason.replace(/^the/, "The") || "The run failed."];
  if (lost) return ["Disconnected", "bad", "The dashboard's server is out of reach, so the data is stale. Reconnecting…"];
  if (!broker) return ["No broker", "bad", `The broker is out of reach${scene ? ", so the data is stale" : ""}. Reconnecting…`];
  if (phase === "waiting") return ["Waiting", "calm", `Waiting for a run of network “${network}”.`];
  if (phase === "starting") return ["Starting", "calm"];
  if (phase === "stale") return ["Stale", "warn", `The data is stale: no agent has reported for ${Math.round(silence)} s.`];
  const cut = Object.values(health?.agents ?? {}).filter(({ unreached }) => unreached).length;
  const source = scene?.reference ? "reference" : "leader";
  if (cut) return ["Live", "warn", `The ${source}'s samples no longer reach ${plural(cut, "agent")}.`];
  return ["Live", "good"];
}

function showStanding() {
  const [label, tone, banner = ""] = standing();
  show(byId("phase"), label, tone);
  show(byId("banner"), banner, tone);
  byId("banner").hidden = !banner;
  document.body.classList.toggle("stale", Boolean(banner) && !isOver() && label !== "Live");
  for (const choice of document.querySelectorAll(".plot select, .plot input")) choice.disabled = lost !== null;
  byId("poke").disabled = byId("target").disabled = lost !== null || isOver() || scene === null;
  byId("stop").disabled = byId("poke").disabled;
  showDetail();
}

function showDetail() {
  if (answer && performance.now() < answer.until) show(byId("detail"), answer.text, answer.tone);
  else if (pointed) show(byId("detail"), graph.describe(pointed), "");
  else show(byId("detail"), byId("poke").disabled ? "" : "Click an agent to disturb it.", "");
}

function showFigures() {
  const phases = Object.values(health.agents).map(({ phase }) => phase);
  const gone = phases.filter((phase) => phase === "offline" || phase === "failed").length;
  show(byId("online"), `${count(phases.length - gone)} of ${count(phases.length)}`, gone ? "bad" : "");
  if (latest.phase === "waiting") return;
  show(byId("time"), seconds(latest.step * scene.step, scene.step * (isOver() ? 1 : 10)));
  show(byId("disagreement"), number(latest.disagreement ?? plots.disagreement));
  show(byId("tracking"), number(latest.tracking_error ?? plots.tracking));
  show(byId("missed"), count(health.missed));
  const parts = [scene.clock, `step ${number(scene.step)} s`, `delay ${plural(scene.delay, "step")}`];
  if (health.coordinator === "offline") parts.push("coordinator offline");
  show(byId("settings"), parts.join(" · "));
}

function onPoint(subject) {
  pointed = subject;
  if (subject) answer = null;
  plots.single(subject?.agent ?? null);
  showDetail();
}

async function onPick(agent) {
  if (byId("poke").disabled) return;
  // Whoever disturbs one agent wants to see all of them respond.
  plots.single(null);
  const { accepted, kind, step, reason, note } = await poke(agent);
  const text = accepted
    ? `Agent ${agent} accepted the ${kind} at ${seconds(step * scene.step, scene.step)}.`
    : `Agent ${agent} was not disturbed: ${reason}.`;
  say(text, accepted, note);
}

async function onSend() {
  if (byId("send").disabled) return;
  byId("send").disabled = true;
  const { accepted, step, reason, note } = await sendTarget();
  byId("send").disabled = false;
  const text = accepted
    ? `The reference sets out for the target at ${seconds(step * scene.step, scene.step)}.`
    : `The target was refused: ${reason}.`;
  say(text, accepted, note);
}

/** Halt is never disabled: a page whose frames have stopped may still reach the server. */
async function onStop({ target: { id } }) {
  const tell = (text, tone) => {
    clearTimeout(stoppedTimer);
    show(byId("stopped"), text, tone);
    byId("stopped").hidden = false;
  };
  tell(id === "halt" ? "Halting…" : "Stopping…", "calm");
  const { accepted, step, reason, note } = await post(id, {});
  if (!accepted) return tell(`The ${id} failed: ${reason}.`, "bad");
  if (note) return tell(`The halt is sent, but ${note}.`, "bad");
  tell(id === "halt" ? "Halted. Release it with `h2sync halt --release`." : `The run stops at ${seconds(step * scene.step, scene.step)}.`, "calm");
  stoppedTimer = setTimeout(() => (byId("stopped").hidden = true), WARNING_MS);
}

function say(text, accepted, note) {
  const tone = accepted ? (note ? "warn" : "") : "bad";
  answer = { text: note ? `${text} Warning: ${note}.` : text, tone, until: performance.now() + (tone ? WARNING_MS : ANSWER_MS) };
  showDetail();
}

function onFrame(frame) {
  // A new server that knows of no run is no reason to take a finished one off the page.
  const keep = frame.phase === "waiting" && scene !== null;
  if (!keep || !isOver()) latest = frame;
  lost = null;
  connected = true;
  show(byId("network"), frame.network);
  document.title = `${frame.network} · h2sync`;
  if (keep) return showStanding();

  if (frame.scene) {
    scene = frame.scene;
    showCertificate(scene);
    prepareForms(scene);
    byId("tracking").parentElement.hidden = scene.goal || (!scene.reference && scene.leader === null);
    byId("key-absent").hidden = !scene.switching;
    for (const name of document.querySelectorAll("#disagreement-name, #plot-disagreement h2")) show(name, scene.goal ? "Goal's error" : "Disagreement");
    const colourOf = colours(scene);
    plots.setScene(scene, colourOf);
    graph.build(scene, colourOf);
  }
  if (frame.health) {
    graph.setHealth((health = frame.health));
    showTables(health);
  }
  if (frame.log) {
    showLog(frame.log, scene?.step);
    plots.setDisturbances(frame.log.filter(({ level }) => level === "disturbance").map(({ time }) => time));
  }
  if (frame.curves) plots.extend(frame.curves, frame.span);
  if (frame.curves || frame.scene) {
    plots.draw();
    graph.setHalos(...plots.shares);
  }
  showFigures();
  showStanding();
}

for (const id of ["stop", "halt"]) byId(id).addEventListener("click", onStop);
byId("send").addEventListener("click", onSend);
byId("target").addEventListener("keydown", ({ key, target }) => key === "Enter" && target.tagName === "INPUT" && onSend());

connect({
  wish: () => plots.wish,
  onFrame,
  onLost(refused) {
    lost = { refused };
    showStanding();
  },
});
