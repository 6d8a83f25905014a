"use strict";
// Finds a device by part of any of its names.

const searchBox = document.getElementById("search");
const matches = document.getElementById("matches");

async function listMatches() {
  const typed = searchBox.value;
  const query = new URLSearchParams({ layout: document.body.dataset.layout, name: typed });
  const html = await fetch(`find?${query}`).then((response) => response.text(), () => "");
  if (typed !== searchBox.value) return; // a later answer is on its way
  matches.innerHTML = html;
  matches.hidden = !typed.trim();
}

searchBox.addEventListener("input", listMatches);
searchBox.addEventListener("keydown", async ({ key }) => {
  if (key === "Escape") matches.hidden = true;
  if (key !== "Enter") return;
  await listMatches();
  matches.querySelector("button")?.click();
});
document.addEventListener("click", ({ target }) => (matches.hidden ||= target !== searchBox));
