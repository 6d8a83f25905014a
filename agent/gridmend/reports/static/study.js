
// The study report: choosing a case shows its switching order, and its outcome on the map.

const byId = (id) => document.getElementById(id);
const [viewer] = Viewer.all;
const zones = [...viewer.svg.querySelectorAll(".zone")];
const heatLooks = zones.map((zone) => zone.getAttribute("class"));
const marks = viewer.svg.querySelector(".marks");
const normalMarks = [...marks.children];
const heatTitle = byId("map-title").textContent;
const rows = [...byId("cases").tBodies[0]?.rows ?? []];
const zonesOf = (row) => row.dataset.zones.split(" ");

function choose(id) {
  const order = [...document.querySelectorAll(".order")].find((section) => section.id === id);
  for (const chosen of document.querySelectorAll(".chosen")) chosen.classList.remove("chosen");
  const row = rows.find((candidate) => order && candidate.querySelector("a")?.hash === `#${id}`);
  for (const chosen of [order, row]) chosen?.classList.add("chosen");

  const looks = order?.dataset.looks.split(" ");
  zones.forEach((zone, index) => zone.setAttribute("class", order ? `zone ${looks[zone.dataset.zone]}` : heatLooks[index]));
  const changed = order ? [...order.querySelector("template").content.firstChild.cloneNode(true).children] : [];
  const replaced = new Set(changed.filter((mark) => !mark.matches(".fault, .held")).map((mark) => mark.dataset.element));
  marks.replaceChildren(...normalMarks.filter((mark) => !replaced.has(mark.dataset.element)), ...changed);
  viewer.svg.querySelector(".zones").dataset.trouble = changed.flatMap((mark) => Object.values(Viewer.placeOf(mark))).join(" ");
  viewer.redraw();

  byId("map-title").textContent = order ? `After restoration from a fault in ${order.dataset.name}` : heatTitle;
  byId("heat-key").hidden = Boolean(order);
  byId("case-key").hidden = byId("back").hidden = byId("print-one").hidden = !order;
  return row;
}

function go(hash) {
  history.replaceState(null, "", hash || location.href.split("#")[0]);
  return choose(hash.slice(1));
}

function search() {
  const wanted = byId("search").value.trim().toLowerCase();
  const contents = JSON.parse(byId("search").dataset.contents);
  // "line.l1" must not also bring up the zone of line.l10: the wrong order is worse than none.
  const exact = contents.map((names) => names.some((name) => name === wanted || name.endsWith(`.${wanted}`)));
  const found = exact.includes(true) ? exact : contents.map((names) => names.some((name) => name.includes(wanted)));
  for (const row of rows) row.hidden = !zonesOf(row).some((zone) => found[zone]);
}

byId("cases").addEventListener("click", (event) => {
  event.preventDefault();
  const link = event.target.closest("tr")?.querySelector("a");
  if (link) go(link.hash);
});
viewer.svg.addEventListener("click", ({ target }) => {
  const zone = target.closest(".zone")?.dataset.zone;
  const row = viewer.dragged ? null : rows.find((candidate) => zonesOf(candidate).includes(zone));
  if (!row) return;
  go(row.querySelector("a")?.hash ?? "");
  row.scrollIntoView({ block: "nearest" });
});
byId("back").addEventListener("click", () => go(""));
byId("search").addEventListener("input", search);
byId("print-all").addEventListener("click", () => {
  go("");
  print();
});
byId("print-one").addEventListener("click", () => print());
addEventListener("hashchange", () => choose(location.hash.slice(1)));

document.body.classList.add("interactive");
byId("search").hidden = document.querySelector(".tools").hidden = false;
choose(location.hash.slice(1));
