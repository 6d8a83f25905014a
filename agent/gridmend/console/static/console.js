"use strict";
// Keeps the page up to date and sends the operator's requests. The server renders and escapes every panel.

const POLL_MS = 400;
const SILENCE_MS = 3000; // without an answer for this long, the page calls itself stale
const REQUEST_TIMEOUT_MS = 15000;
const ANSWER_SHOWN_MS = 8000;

const byId = (id) => document.getElementById(id);
const [viewer] = Viewer.all;
const dialog = document.querySelector("dialog");
const form = dialog.querySelector("form");
const title = document.title;
const digests = {};
let heardAt = performance.now();
let reachable = true;
let asking = null; // the dataset of the button whose question the dialog shows
let answerTimer;

async function poll() {
  try {
    const query = new URLSearchParams({ layout: document.body.dataset.layout, have: Object.values(digests) });
    const response = await fetch(`panels?${query}`, { signal: AbortSignal.timeout(SILENCE_MS) });
    const { run_id: runId, panels } = await response.json();
    if (!response.ok) throw new Error(response.statusText);
    if (runId !== document.body.dataset.runId) return location.reload(); // it may have come back with another model
    for (const [id, panel] of Object.entries(panels)) replacePanel(id, panel);
    [heardAt, reachable] = [performance.now(), true];
  } catch {
    reachable = false;
  }
  refresh();
  setTimeout(poll, POLL_MS);
}

function replacePanel(id, { html, digest }) {
  const panel = byId(id);
  const currentStep = () => panel.querySelector("[aria-current]");
  const [scrolled, stepBefore] = [panel.querySelector(".scroll")?.scrollTop, currentStep()?.textContent];
  panel.innerHTML = html;
  digests[id] = digest;
  const list = panel.querySelector(".scroll");
  if (list) list.scrollTop = scrolled ?? 0;
  if (currentStep() && currentStep().textContent !== stepBefore) {
    list.scrollTop += currentStep().getBoundingClientRect().top - list.getBoundingClientRect().top - list.clientHeight / 3;
  }
  for (const time of panel.querySelectorAll("time")) {
    const at = new Date(time.dateTime);
    [time.textContent, time.title] = [at.toLocaleTimeString([], { hourCycle: "h23" }), at.toString()];
  }
  if (id === "drawing") viewer.redraw();
}

// What depends on the clock, or on whether the view can be trusted.
function refresh() {
  const unreachable = !reachable || performance.now() - heardAt > SILENCE_MS;
  const doubt = unreachable ? byId("unreachable") : document.querySelector(".doubt");
  byId("unreachable").hidden = !unreachable;
  byId("actions").disabled = byId("alarms").disabled = unreachable;
  document.body.classList.toggle("stale", Boolean(doubt));
  const headline = (doubt?.querySelector("b") ?? document.querySelector(".phase"))?.textContent;
  document.title = headline ? `${headline} - ${title}` : title;
  for (const countdown of document.querySelectorAll(".countdown")) {
    const leftS = Math.ceil((new Date(countdown.dataset.until) - Date.now()) / 1000);
    countdown.textContent = leftS > 0 && !doubt ? `${leftS} s left` : "";
  }
  // Nobody may confirm a question that has changed since they read it.
  if (dialog.open && (unreachable || !isOnOffer(asking))) {
    dialog.close();
    tell("Not sent. Things changed while you were deciding: look again.", false);
  }
}

function isOnOffer({ action, planId, device }) {
  const same = ({ dataset }) => dataset.action === action && dataset.planId === planId && dataset.device === device;
  return [...document.querySelectorAll("[data-action]:enabled")].some(same);
}

function tell(text, accepted) {
  const answer = byId("answer");
  [answer.textContent, answer.className, answer.hidden] = [text, accepted ? "" : "refused", false];
  clearTimeout(answerTimer);
  if (accepted) answerTimer = setTimeout(() => (answer.hidden = true), ANSWER_SHOWN_MS);
}

async function post(path, body) {
  try {
    const response = await fetch(path, {
      method: "POST",
      headers: { Authorization: `Bearer ${sessionStorage.token ?? ""}`, "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
    });
    if (response.status === 401) sessionStorage.removeItem("token");
    tell((await response.json()).text, response.ok);
  } catch {
    tell("The console did not answer. The request may or may not have been sent.", false);
  }
}

function ask(button) {
  asking = { ...button.dataset };
  const { by, token, confirm, cancel } = form.elements;
  dialog.querySelector("h2").textContent = asking.question;
  dialog.querySelector(".consequence").textContent = asking.consequence;
  confirm.textContent = button.textContent;
  by.value = sessionStorage.by ?? "";
  token.value = sessionStorage.token ?? "";
  token.parentElement.hidden = Boolean(token.value);
  dialog.showModal();
  (by.value ? cancel : by).focus(); // a stray Enter must not switch
}

// The address that the console prints carries the token. Keep it for this tab, and out of the address bar.
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  sessionStorage.token = token;
  history.replaceState(null, "", location.pathname + location.search);
}

form.elements.cancel.addEventListener("click", () => dialog.close());
form.addEventListener("submit", (event) => {
  event.preventDefault();
  dialog.close();
  [sessionStorage.by, sessionStorage.token] = [form.elements.by.value, form.elements.token.value];
  post("operator", { action: asking.action, by: sessionStorage.by, plan_id: asking.planId, device: asking.device });
});
document.addEventListener("click", ({ target }) => {
  if (target.dataset.action) ask(target);
  else if (target.dataset.find) viewer.showPoints(target.dataset.find);
  else if (target.dataset.line && !viewer.dragged) post("demo/strike", { element: target.dataset.line });
  else if (target.id === "repair") post("demo/repair", {});
});
document.addEventListener("visibilitychange", refresh);
addEventListener("hashchange", takeToken);
takeToken();
setInterval(refresh, POLL_MS);
poll();
