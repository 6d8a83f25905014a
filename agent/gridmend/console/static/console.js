"use strict";
// Keeps the page up to date. The server renders and escapes every panel.

const POLL_MS = 400;
const SILENCE_MS = 3000; // without an answer for this long, the page calls itself stale

const [viewer] = Viewer.all;
const title = document.title;
const digests = {};
const choices = { showing: "now", through: "", device: "" };
let heardAt = performance.now();
let reachable = true;
let polls = 0;
let pollTimer;

async function poll() {
  const own = ++polls;
  clearTimeout(pollTimer);
  try {
    const query = new URLSearchParams({ ...choices, layout: document.body.dataset.layout, have: Object.values(digests) });
    const response = await fetch(`panels?${query}`, { signal: AbortSignal.timeout(SILENCE_MS) });
    const { run_id: runId, panels } = await response.json();
    if (own !== polls) return; // the operator has chosen something else since
    if (!response.ok) throw new Error(response.statusText);
    if (runId !== document.body.dataset.runId) return location.reload(); // it may have come back with another model
    for (const [id, panel] of Object.entries(panels)) replacePanel(id, panel);
    [heardAt, reachable] = [performance.now(), true];
  } catch {
    if (own !== polls) return;
    reachable = false;
  }
  refresh();
  pollTimer = setTimeout(poll, POLL_MS);
}

function replacePanel(id, { html, digest }) {
  const panel = byId(id);
  const currentStep = () => panel.querySelector(".done + [aria-current]");
  const [scrolled, stepBefore] = [panel.querySelector(".scroll")?.scrollTop, currentStep()?.textContent];
  const [heading, headingBefore] = [() => panel.querySelector("h2")?.textContent, panel.querySelector("h2")?.textContent];
  panel.innerHTML = html;
  digests[id] = digest;
  const list = panel.querySelector(".scroll");
  if (list) list.scrollTop = heading() === headingBefore ? scrolled ?? 0 : 0;
  if (currentStep() && currentStep().textContent !== stepBefore) {
    list.scrollTop += currentStep().getBoundingClientRect().top - list.getBoundingClientRect().top - list.clientHeight / 3;
  }
  showTimes(panel);
  if (id === "drawing") viewer.redraw();
  if (id === "device") panel.hidden = !html.trim();
}

// What depends on the clock, or on whether the view can be trusted.
function refresh() {
  const unreachable = !reachable || performance.now() - heardAt > SILENCE_MS;
  const doubt = unreachable ? byId("unreachable") : document.querySelector(".doubt");
  byId("unreachable").hidden = !unreachable;
  byId("actions").disabled = byId("alarms").disabled = byId("device").disabled = unreachable;
  document.body.classList.toggle("stale", Boolean(doubt));
  const headline = (doubt?.querySelector("b") ?? document.querySelector(".phase"))?.textContent;
  document.title = headline ? `${headline} - ${title}` : title;
  const hasPlan = Boolean(document.querySelector(".steps [aria-current]"));
  document.querySelector('[data-showing="plan"]').disabled = !hasPlan;
  if (choices.showing === "plan" && !hasPlan) show("now");
  tickClocks(!doubt);
  soundAlarms();
  closeIfOvertaken(unreachable);
}

function press(button) {
  for (const other of button.parentElement.children) other.ariaPressed = other === button;
}

function show(showing, through) {
  Object.assign(choices, { showing, through: through ?? "" });
  press(document.querySelector(`[data-showing="${showing}"]`));
  poll();
}

function select(device) {
  choices.device = device;
  poll();
}

function showTab(button) {
  press(button);
  for (const tab of button.parentElement.children) byId(tab.dataset.tab).hidden = tab !== button;
}

// The question about a plan stands beside its end state.
function previewWhileAsking({ action, fields }) {
  if (action !== "approve" || !document.querySelector(".steps [aria-current]")) return;
  choices.device = "";
  show("plan", JSON.parse(fields).through_step);
  dialog.addEventListener("close", () => show("now"), { once: true });
}

document.addEventListener("click", (event) => {
  const target = event.target.closest("button, [data-element]");
  if (!target || (target.ownerSVGElement && viewer.dragged)) return;
  const { action, showing, tab, find, element, strike } = target.dataset;
  if (action && ask(target)) previewWhileAsking(target.dataset);
  if (showing) show(showing);
  if (tab) showTab(target);
  if (find) viewer.showPoints(find);
  if (element || target.id === "close-device") select(element ?? "");
  if (strike) post("demo/strike", { element: strike }).then(() => select(""));
  if (target.id === "repair") post("demo/repair", {});
});
document.addEventListener("visibilitychange", refresh);
setInterval(refresh, POLL_MS);
poll();
