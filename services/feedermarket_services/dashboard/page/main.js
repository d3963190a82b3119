// Keeps the page in step with the run and with what the user has picked.
import { draw } from "./blocks.js";

const byId = (id) => document.getElementById(id);
const [slider, choices] = [byId("step"), byId("choices")];
const picked = new URLSearchParams(location.hash.slice(1));
if (picked.has("token")) sessionStorage.token = picked.get("token");
picked.delete("token");

let state = { status: "none", steps: 0 };
let run = null;
let congestion = null;  // of a complete run: its most congested step, and the reason
let [drawing, stale] = [false, false];

async function ask(path, order) {
  const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
  const post = { method: "POST", body: JSON.stringify(order), headers: { ...headers, "Content-Type": "application/json" } };
  const response = await fetch(path, order ? post : { headers });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// With no step picked, a complete run is shown at its most congested step, and any other at its newest round.
function step() {
  const newest = Math.max(state.steps - 1, 0);
  if (!picked.has("step")) return congestion?.step ?? newest;
  return Math.min(Math.max(parseInt(picked.get("step")) || 0, 0), newest);
}

function pick(key, value) {
  const set = (name, text) => {
    if (text === "") picked.delete(name);
    else picked.set(name, text);
    if (choices.elements[name]) choices.elements[name].value = text;
  };
  set(key, value);
  if (key === "node") set("connection", "");  // a connection has its own node, so the last one picked counts
  if (key === "connection") set("node", "");
  show();
}

function notify(text, warning = false) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text, className: warning ? "warning" : "" });
}

function fail(error) {
  const gone = "The dashboard's server no longer answers. To open the run again: feedermarket view RUN";
  notify(error instanceof TypeError ? gone : error.message, true);
  if (error instanceof TypeError) [byId("status").textContent, byId("controls").hidden] = ["Disconnected", true];
}

function showState() {
  const { status, steps, live, error } = state;
  const rounds = run ? `${steps} of ${run.times.length} rounds` : "";
  const word = status === "running" && live?.paused ? "Paused" : status[0].toUpperCase() + status.slice(1);
  byId("status").textContent = status === "none" ? "No run" : `${word}: ${rounds}`;
  const resume = "To go on from here: feedermarket resume RUN";
  if (status === "failed") notify(`The run failed: ${error}\n${resume}`, true);
  else if (status === "interrupted") notify(`The run was interrupted. ${resume}`, true);
  else if (status === "none") notify("There is no run yet. This page shows it as soon as it starts.");
  else if (!steps) notify(live?.paused ? "Paused before the first round. Press Play or Next round." : "Waiting for the first round.");
  else if (live && !state.may_steer) notify("To steer the run, open the address that the dashboard printed: it ends in #token=…");
  else notify("");
  Object.assign(byId("controls"), { hidden: !live || status !== "running", disabled: !state.may_steer });
  if (live) {
    const pace = byId("pace");
    byId("pause").textContent = live.paused ? "Play" : "Pause";
    if (![...pace.options].some((option) => +option.value === live.pace_s)) pace.add(new Option(`${live.pace_s} s per round`, live.pace_s));
    if (document.activeElement !== pace) pace.value = live.pace_s;
  }
}

function showStep() {
  Object.assign(slider, { max: Math.max(state.steps - 1, 0), disabled: !state.steps });
  slider.value = step();
  byId("time").textContent = state.steps ? `${run.times[step()]}, step ${step()}` : "Time";
  const isThere = step() === congestion?.step;
  byId("congestion").hidden = !congestion;
  byId("reason").textContent = isThere ? `Most congested step: ${congestion.reason}` : "";
  byId("to-congestion").hidden = isThere;
}

// One request at a time, and then only the latest, so that dragging the slider builds no queue.
async function show() {
  const view = picked.get("view") ?? "day";
  for (const tab of document.querySelectorAll("[data-view]")) tab.ariaCurrent = tab.dataset.view === view;
  for (const label of document.querySelectorAll("[data-for]")) {
    label.hidden = !state.steps || !(label.dataset.for === view || (run.has_phases && label.dataset.forPhases === view));
    label.hidden ||= "needsPrices" in label.dataset && !run.has_prices;
  }
  showStep();
  if (!state.steps) return byId("blocks").replaceChildren();
  if (drawing) return void (stale = true);
  [drawing, stale] = [true, false];
  byId("blocks").ariaBusy = true;
  try {
    const at = step();
    await draw(byId("blocks"), await ask(`api/view/${encodeURIComponent(view)}/${at}?${picked}`), at, pick);
    byId("blocks").dataset.shows = `${view} ${at}`;
  } catch (error) {
    fail(error);
  }
  drawing = false;
  if (stale) return show();
  byId("blocks").ariaBusy = false;
  history.replaceState(null, "", `#${picked}`);
}

async function update(now) {
  const before = state;
  if (now.run && now.run !== before.run) {
    run = await ask("api/run");
    byId("name").textContent = `${run.name} (${run.date})`;
    const offer = (list, names) => list.replaceChildren(...names.slice(0, 3000).map((name) => new Option(name, name)));
    offer(byId("nodes"), run.nodes);
    offer(byId("connections"), run.connections);
    offer(byId("aggregators"), run.aggregators);
    offer(byId("senders"), ["clock", "coordinator", "dnsp", ...run.aggregators]);
    offer(choices.elements.kind, run.kinds);
    choices.elements.kind.prepend(new Option("any", "", true, true));
    for (const field of choices.elements) if (picked.has(field.name)) field.value = picked.get(field.name);
  }
  const hasChanged = ["run", "steps", "status"].some((key) => now[key] !== before[key]);
  if (hasChanged) congestion = now.status === "complete" ? await ask("api/congestion") : null;
  state = now;
  showState();
  if (hasChanged) show();
}

async function poll() {
  await ask("api/state").then(update).catch(fail);
  setTimeout(poll, state.status === "running" ? 500 : 2000);
}

// In a comparison, each variant's dashboard is at variants/NUMBER/. Going to another keeps what the user has picked.
async function offerVariants() {
  const shown = location.pathname.match(/\/variants\/(\d+)\/$/)?.[1];
  if (!shown) return;
  const { variants } = await ask("../../api/variants");
  const options = variants.map(({ label, has_run }, number) => Object.assign(new Option(label, number), { disabled: !has_run }));
  byId("variant").replaceChildren(...options);
  byId("variant").value = shown;
  byId("variant").onchange = (event) => location.assign(`../${event.target.value}/#${picked}`);
  [byId("in-comparison").hidden, byId("name").hidden] = [false, true];
}

const steer = (order) => ask("api/control", order).then(update).catch(fail);
byId("pause").onclick = () => steer({ action: state.live?.paused ? "play" : "pause" });
byId("one").onclick = () => steer({ action: "step" });
byId("pace").onchange = (event) => steer({ action: "pace", pace_s: +event.target.value });
slider.oninput = () => pick("step", state.status === "running" && slider.value === slider.max ? "" : slider.value);
byId("to-congestion").onclick = () => pick("step", "");
window.onhashchange = () => location.reload();  // the user has edited the address
choices.oninput = (event) => pick(event.target.name, event.target.value);
choices.onsubmit = (event) => event.preventDefault();
for (const tab of document.querySelectorAll("[data-view]")) tab.onclick = () => pick("view", tab.dataset.view);
show();
poll();
offerVariants().catch(fail);
