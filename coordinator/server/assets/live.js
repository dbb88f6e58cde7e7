// Keeps a dashboard page up to date, and carries out its buttons. The coordinator renders all markup.
"use strict";

const PAUSE_MS = 1000;
/** A page that is slow to make is asked for less often, so that it takes at most a tenth of the coordinator's time. */
const PAUSE_PER_FETCH = 10;

const trouble = document.getElementById("trouble");
const rendered = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.outerHTML]));

function report(text) {
  trouble.textContent = text;
  trouble.hidden = text === "";
}

/** Calls `step` again and again while the page is in view, until it returns false. */
async function repeat(pause, step) {
  for (let wait = pause; ; ) {
    await new Promise((resolve) => setTimeout(resolve, wait));
    if (document.hidden) continue;
    const began = performance.now();
    try {
      if ((await step()) === false) return;
      if (trouble.dataset.passing) report("");
      delete trouble.dataset.passing;
    } catch (error) {
      trouble.dataset.passing = "yes";
      report(`This page is out of date: ${error.message}`);
    }
    wait = Math.min(Math.max(pause, (performance.now() - began) * PAUSE_PER_FETCH), 30 * PAUSE_MS);
  }
}

async function renew() {
  const response = await fetch(location.href);
  if (!response.ok) throw new Error(response.status === 401 ? "sign in again" : response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  for (const part of fresh.querySelectorAll("[data-live]")) {
    const old = document.getElementById(part.id);
    // Replacing it would take away what the reader has selected or is about to click.
    const isInUse = old?.matches(":active") || (!getSelection().isCollapsed && old?.contains(getSelection().anchorNode));
    if (isInUse || rendered.get(part.id) === part.outerHTML) continue;
    rendered.set(part.id, part.outerHTML);
    const opened = new Set([...(old?.querySelectorAll("details[open]") ?? [])].map((open) => open.dataset.key));
    for (const details of part.querySelectorAll("details")) details.open = opened.has(details.dataset.key);
    old?.replaceWith(part);
  }
  document.dispatchEvent(new Event("renewed"));
  return !fresh.querySelector("[data-final]");
}

document.addEventListener("click", async ({ target }) => {
  if (!target.dataset?.post || !confirm(target.dataset.question)) return;
  try {
    const response = await fetch(target.dataset.post, { method: "POST" });
    report(response.ok ? "" : (await response.json()).error);
  } catch (error) {
    report(`That was not done: ${error.message}`);
  }
});

if (rendered.size > 0 && !document.querySelector("[data-final]")) repeat(PAUSE_MS, renew);
