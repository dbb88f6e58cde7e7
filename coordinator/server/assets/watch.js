// A running test's terminals, as they print.
"use strict";

const WATCH_PAUSE_MS = 250;
const MAX_PIECES = 4000;

const screen = document.getElementById("terminal");
const tabs = document.getElementById("tabs");
/** `chosen` stays null until the reader picks a shell, and until then the newest is shown. */
let chosen = null;
let shown = { shell: null };

function showTabs(shells) {
  const signature = JSON.stringify([shells, shown.shell]);
  if (tabs.dataset.signature === signature) return;
  tabs.dataset.signature = signature;
  const tab = ({ key, name }) =>
    element("button", { role: "tab", ariaSelected: key === shown.shell, onclick: () => (chosen = key) }, visible(name));
  tabs.replaceChildren(...shells.map(tab));
}

async function follow() {
  const query = new URLSearchParams(chosen === null ? {} : { shell: chosen });
  if (shown.shell !== null) query.set("after", `${shown.shell}:${shown.end}`);
  const response = await fetch(`${screen.dataset.source}?${query}`);
  // It is waiting, between two attempts, or over; the rest of the page says which.
  if (response.status === 404) return !document.querySelector("[data-final]");
  if (!response.ok) throw new Error(response.statusText);
  const { shells, shell, start, end, text } = await response.json();
  if (shell === null) return true;
  const wasAtEnd = screen.scrollTop + screen.clientHeight >= screen.scrollHeight - 20;
  if (shell !== shown.shell) {
    shown = { shell, end: 0, transcript: new Transcript("", false) };
    screen.replaceChildren();
  }
  if (start > shown.end) screen.append(element("span.gap", {}, `${start - shown.end} bytes are left out here`));
  shown.transcript.draw(screen, text);
  shown.end = end;
  while (screen.childNodes.length > MAX_PIECES) screen.firstChild.remove();
  if (wasAtEnd) screen.scrollTop = screen.scrollHeight;
  showTabs(shells);
  return true;
}

repeat(WATCH_PAUSE_MS, follow);
