// Search and filters for index.html and history.html. The rows are in the page already; this only hides some.
"use strict";

const search = document.getElementById("search");
const agentMenu = document.getElementById("agent");
const toggles = [...document.querySelectorAll("[data-show]")];

const collectRows = () => [...document.querySelectorAll("[data-row]")].map((element) => {
  // A failure's cause is in the heading of its group, and people search for that too.
  const cause = element.closest(".cause")?.querySelector("h2").textContent ?? "";
  const text = [...element.children].map((child) => child.textContent).join(" ");
  return { element, text: `${text} ${cause}`.toLowerCase(), cells: [...element.querySelectorAll("[data-agent]")] };
});
let rows = collectRows();

function applyFilters() {
  const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
  const hiddenOutcomes = new Set(toggles.filter((toggle) => !toggle.checked).map((toggle) => toggle.dataset.show));
  const agent = agentMenu?.value ?? "";
  const isOnAgent = (element) => agent === "" || element.dataset.agent === agent;
  let shown = 0;
  for (const { element, text, cells } of rows) {
    for (const cell of cells) cell.hidden = !isOnAgent(cell);
    const wanted =
      words.every((word) => text.includes(word)) &&
      !hiddenOutcomes.has(element.dataset.outcome) &&
      (isOnAgent(element) || cells.some(isOnAgent));
    element.hidden = !wanted;
    shown += wanted;
  }
  for (const group of document.querySelectorAll("[data-group]")) {
    group.hidden = !group.querySelector("[data-row]:not([hidden])");
  }
  document.getElementById("shown").textContent = shown === rows.length ? "" : `${shown} of ${rows.length} shown`;
}

document.querySelector(".filters").addEventListener("input", applyFilters);
// The dashboard has replaced some of the page.
document.addEventListener("renewed", () => {
  rows = collectRows();
  applyFilters();
});
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && event.target !== search) {
    event.preventDefault();
    search.focus();
  }
});
