"use strict";
// Asks the operator to confirm a request, sends it, and shows the answer.

const REQUEST_TIMEOUT_MS = 15000;
const ANSWER_SHOWN_MS = 8000;

const byId = (id) => document.getElementById(id);
const dialog = document.querySelector("dialog");
const form = dialog.querySelector("form");
const isPersonal = "personal" in document.body.dataset;
let asking = null; // the dataset of the button whose question the dialog shows
let answerTimer;
let requestsSent = 0;

function tell(text, accepted) {
  const answer = byId("answer");
  [answer.textContent, answer.className, answer.hidden] = [text, accepted ? "" : "refused", false];
  clearTimeout(answerTimer);
  if (accepted) answerTimer = setTimeout(() => (answer.hidden = true), ANSWER_SHOWN_MS);
}

async function post(path, body) {
  const number = ++requestsSent;
  try {
    const response = await fetch(path, {
      method: "POST",
      headers: { Authorization: `Bearer ${sessionStorage.token ?? ""}`, "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
    });
    if (response.status === 401) signOut();
    if (response.headers.has("Signed-In-As")) sessionStorage.by = decodeURIComponent(response.headers.get("Signed-In-As"));
    showWhoIsSignedIn();
    const { text } = await response.json();
    // A late acceptance would pass for the answer to a later request. A refusal is always shown.
    if (number === requestsSent || !response.ok) tell(text, response.ok);
  } catch {
    tell("The console did not answer. The request may or may not have been sent.", false);
  }
}

function send({ action, fields }, note) {
  const body = { ...JSON.parse(fields), by: isPersonal ? undefined : sessionStorage.by };
  if (action === "acknowledge") post("acknowledge", body);
  else post("operator", { ...body, action, note: action === "tag" ? note : undefined });
}

// Returns whether there is a question. To acknowledge an alarm moves nothing, so it needs none.
function ask(button) {
  asking = { ...button.dataset };
  if (asking.action === "acknowledge" && sessionStorage.token && sessionStorage.by) return void send(asking);
  const { note, by, token, confirm, cancel } = form.elements;
  dialog.querySelector("h2").textContent = asking.question;
  dialog.querySelector(".consequence").textContent = asking.consequence;
  confirm.textContent = button.textContent;
  [note.value, by.value, token.value] = ["", sessionStorage.by ?? "", sessionStorage.token ?? ""];
  note.parentElement.hidden = asking.action !== "tag";
  token.parentElement.hidden = Boolean(token.value);
  dialog.showModal();
  (by.value || isPersonal ? cancel : by).focus(); // a stray Enter must not switch
  return true;
}

// Nobody may confirm a question that has changed since they read it.
function closeIfOvertaken(isUnreachable) {
  const isSame = ({ dataset }) => ["action", "fields", "consequence"].every((key) => dataset[key] === asking[key]);
  if (dialog.open && (isUnreachable || ![...document.querySelectorAll("[data-action]:enabled")].some(isSame))) {
    dialog.close();
    tell("Not sent. Things changed while you were deciding: look again.", false);
  }
}

function showWhoIsSignedIn() {
  byId("signed-in").hidden = !(isPersonal && sessionStorage.token && sessionStorage.by);
  byId("signed-in").querySelector("b").textContent = sessionStorage.by ?? "";
}

function signOut() {
  sessionStorage.removeItem("token");
  if (isPersonal) sessionStorage.removeItem("by");
  showWhoIsSignedIn();
}

// The address that the console prints carries the token. Keep it for this tab, and out of the address bar.
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  signOut();
  sessionStorage.token = token;
  history.replaceState(null, "", location.pathname + location.search);
}

form.elements.cancel.addEventListener("click", () => dialog.close());
form.addEventListener("submit", (event) => {
  event.preventDefault();
  dialog.close();
  [sessionStorage.by, sessionStorage.token] = [form.elements.by.value, form.elements.token.value];
  send(asking, form.elements.note.value);
});
byId("sign-out").addEventListener("click", signOut);
addEventListener("hashchange", takeToken);
takeToken();
showWhoIsSignedIn();
