// Draws event.html: the verdict, the tree of steps, and the state of the test at the selected one.
"use strict";

const readData = (id) => JSON.parse(document.getElementById(id).textContent);
const screenData = document.getElementById("screens") ? readData("screens") : {};
const model = new Model(readData("events"), readData("outputs"), screenData);
const { info, outcome } = model.log;

/** A browser takes seconds to lay out more rows, or more output, than this. The rest is a click away. */
const ROWS_AT_ONCE = 400;
const OUTPUT_AT_ONCE = 48 * 1024;

/** The filter that each kind of step comes under. Spans and endings are always shown. */
const GROUPS = {
  send: "sends",
  match: "matches",
  discard: "matches",
  bind: "variables",
  assert: "variables",
  log: "logs",
  sleep: "settings",
  timeout: "settings",
  "fail-pattern": "settings",
  spawn: "shell life",
  ready: "shell life",
  close: "shell life",
};

const view = {
  selected: model.focus(),
  /** Calls start folded, and everything else open. These are the spans that are the other way round. */
  toggled: new Set(),
  hiddenGroups: new Set(["shell life"]),
  rows: [],
  tab: "Output",
  needle: "",
  showControls: false,
  wholeOutput: false,
  prefersTranscript: false,
};

const formatTime = (us) => (us < 999950 ? `${(us / 1000).toFixed(1)} ms` : `${(us / 1e6).toFixed(2)} s`);
const formatSize = (bytes) => (bytes < 1e6 ? `${(bytes / 1e3).toFixed(1)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);
const pathLink = (path) => path.split("/").map(encodeURIComponent).join("/");
const quote = (text) => `"${visible(text)}"`;
const shellName = (id) => model.log.shells[id]?.name ?? "";
const isOpen = (span) => (span.event.what === "call") === view.toggled.has(span);

function describeSpan({ what, name, args }) {
  const list = args.map(([key, value]) => `${key}=${quote(value)}`).join(", ");
  if (what === "call") return `${name}(${list})`;
  if (what === "cleanup") return `cleanup of ${args[0]?.[1] ?? ""}`;
  return `${what} ${visible(name)}${list && ` { ${list} }`}`;
}

/** A step's operator and text. */
function describe(event) {
  const sign = event.regex ? "?" : "=";
  switch (event.kind) {
    case "enter": return ["", describeSpan(event)];
    case "send": return event.text.endsWith("\n") ? [">", event.text.slice(0, -1)] : ["=>", event.text];
    case "match": return [`<${sign}`, event.pattern];
    case "discard": return ["<", "drop the output so far"];
    case "fail-pattern": return [`!${sign}`, event.pattern ?? "(cleared)"];
    case "timeout": return ["~", formatTime(event.timeout_ms * 1000)];
    case "bind": return [":=", `${event.name} = ${quote(event.value)}`];
    case "assert": return [sign, `${quote(event.value)} ${sign} ${event.pattern}`];
    case "sleep": return ["z", `sleep ${formatTime(event.ms * 1000)}`];
    case "warm": return ["≈", `effect ${event.name} ${event.reused ? "was warm" : "was set up, to be kept warm"}: see ${event.log_dir}`];
    case "spawn": return ["+", `start shell ${shellName(event.shell)}`];
    case "ready": return ["+", `shell ${shellName(event.shell)} is ready`];
    case "close": return ["−", `close shell ${shellName(event.shell)}`];
    case "cancelled": return ["✕", `cancelled: ${event.reason}`];
    case "failure": return ["✕", event.text];
    case "warning": return ["!", event.text];
    default: return ["i", event.text ?? event.kind];
  }
}

// The verdict

function drawHeader() {
  const badge = { pass: "Passed", fail: "Failed", cancelled: "Cancelled", skip: "Skipped" }[outcome.kind];
  const facts = [info.path, formatTime(info.duration_ms * 1000), `agent ${info.agent}`, `host ${info.host}`];
  return element(
    "header", {},
    element("h1", {}, element(`span.badge.${outcome.kind === "skip" ? "skipped" : outcome.kind}`, {}, badge), " ", visible(info.name)),
    element("p.facts", {}, facts.map((fact) => element("span", {}, fact))),
    drawOutcome(),
    model.log.warnings.map((warning) => element("p.callout.cancelled", {}, visible(warning.message))),
  );
}

function drawOutcome() {
  const { failure, reason, detail } = outcome;
  const at = failure?.location ?? outcome.location;
  const place = at && element("span.muted", {}, ` ${at.file}:${at.line}`);
  if (!failure) {
    const kind = outcome.kind === "skip" ? "skipped" : "cancelled";
    return reason && element(`p.callout.${kind}`, {}, visible([reason, detail].filter(Boolean).join(", ")), place);
  }
  const miss = failure.near_miss;
  const difference = miss && element(miss.differs ? "mark.differs" : "mark.differs.missing", {}, visible(miss.differs));
  return element(
    "div.callout.fail", { id: "failure" },
    element("p", {}, element("strong", {}, visible(failure.headline)), failure.label && `: ${visible(failure.label)}`, place),
    miss && element("p", {}, "Nearest line: ", element("code", {}, visible(miss.before), difference, visible(miss.after))),
    failure.notes.map(describeNote),
  );
}

/** A note of a failure. Any lines after its first quote a terminal. */
function describeNote(note) {
  const [first, ...quoted] = note.split("\n").map(visible);
  return element("div", {}, element("p", {}, first), quoted.length > 0 && element("pre", {}, quoted.join("\n")));
}

// The timeline

function drawTimeline() {
  const percent = (us) => `${(us * 100) / model.duration}%`;
  const laneEnds = [];
  const isShown = ({ event }) => event.kind === "enter" && event.what !== "call";
  const bars = model.steps.filter(isShown).slice(0, 500).map((span) => {
    const end = span.endTime ?? model.duration;
    const free = laneEnds.findIndex((laneEnd) => laneEnd <= span.time);
    const lane = free < 0 ? laneEnds.length : free;
    laneEnds[lane] = end;
    const title = describeSpan(span.event);
    const bar = element(`span.bar.${span.event.what}`, { title }, title);
    Object.assign(bar.style, { left: percent(span.time), width: percent(end - span.time), top: `${lane * 18}px` });
    return bar;
  });
  const timeline = element("div", { id: "strip", title: "Click to go to that moment" }, bars, element("span", { id: "playhead" }));
  timeline.style.height = `${Math.max(laneEnds.length, 1) * 18}px`;
  timeline.onclick = (click) => {
    const box = timeline.getBoundingClientRect();
    const time = ((click.clientX - box.left) / box.width) * model.duration;
    const shown = model.steps.filter((step) => !view.hiddenGroups.has(GROUPS[step.event.kind]));
    select(shown.find((step) => step.time >= time) ?? shown.at(-1));
  };
  return timeline;
}

// The tree

function collectRows(span, depth, rows) {
  for (const step of span.children) {
    if (step === view.selected || !view.hiddenGroups.has(GROUPS[step.event.kind])) rows.push({ step, depth });
    if (step.children && isOpen(step)) collectRows(step, depth + 1, rows);
  }
  return rows;
}

function toggle(span) {
  if (!view.toggled.delete(span)) view.toggled.add(span);
}

function drawRow({ step, depth }) {
  const { event } = step;
  const [operator, text] = describe(event);
  const took = step.children ? (step.endTime ?? model.duration) - step.time : event.waited_us;
  const sign = element("span.operator", {}, step.children ? (isOpen(step) ? "▾" : "▸") : operator);
  const row = element(
    `div.step.${event.kind}`, { role: "treeitem", title: visible(text), onclick: () => select(step) },
    sign,
    element("span.text", {}, visible(text), step.value ? element("span.muted", {}, ` → ${quote(step.value)}`) : null),
    element("span.time", {}, took === undefined ? "" : formatTime(took)),
  );
  if (step.children) sign.onclick = () => toggle(step);
  row.classList.toggle("selected", step === view.selected);
  row.style.paddingLeft = `${8 + depth * 16}px`;
  return row;
}

function drawTree() {
  view.rows = collectRows(model.root, 0, []);
  const middle = view.rows.findIndex((row) => row.step === view.selected);
  const first = Math.max(0, Math.min(middle - ROWS_AT_ONCE / 2, view.rows.length - ROWS_AT_ONCE));
  const last = Math.min(view.rows.length, first + ROWS_AT_ONCE);
  const more = (count, word, row) =>
    count > 0 ? [element("button.more", { onclick: () => select(row.step) }, `${count} ${word} steps`)] : [];
  const tree = document.getElementById("tree");
  tree.replaceChildren(
    ...more(first, "earlier", view.rows[first - 1]),
    ...view.rows.slice(first, last).map(drawRow),
    ...more(view.rows.length - last, "later", view.rows[last]),
  );
  keepInView(tree, tree.querySelector(".selected"));
}

/** Scrolls `box` alone, where scrollIntoView would move the page too. */
function keepInView(box, target) {
  const top = target?.offsetTop ?? box.scrollHeight;
  if (top < box.scrollTop || top + 24 > box.scrollTop + box.clientHeight) box.scrollTop = top - box.clientHeight / 2;
}

function drawKindFilters() {
  const draw = (group) => {
    const onchange = () => {
      if (!view.hiddenGroups.delete(group)) view.hiddenGroups.add(group);
      drawTree();
    };
    return element("label.toggle", {}, element("input", { type: "checkbox", checked: !view.hiddenGroups.has(group), onchange }), group);
  };
  return element("div.filters", { id: "kinds" }, [...new Set(Object.values(GROUPS))].map(draw));
}

// The selected step

function drawTranscript(shell) {
  const transcript = new Transcript(view.needle, view.showControls);
  const screen = element("pre.screen", {});
  const [matchStart, matchEnd] = shell.match ?? [shell.cursor, shell.cursor];
  const reach = view.wholeOutput || view.needle ? Infinity : OUTPUT_AT_ONCE;
  const draw = (kind, from, to) => {
    const part = element(`span.${kind}`, {});
    const drawRange = (low, high) => {
      for (const piece of model.output(shell.id, low, high)) {
        const raw = element("a", { href: pathLink(shell.log) }, shell.log);
        if (typeof piece === "string") transcript.draw(part, piece);
        else part.append(element("span.gap", {}, `${formatSize(piece)} that only `, raw, " holds"));
      }
    };
    if (to - from > 2 * reach) {
      drawRange(from, from + reach);
      const onclick = () => update({ wholeOutput: true });
      part.append(element("button.gap", { onclick }, `Show ${formatSize(to - from - 2 * reach)} more`));
      from = to - reach;
    }
    drawRange(from, to);
    screen.append(part);
  };
  draw("consumed", shell.start, matchStart);
  draw("matched", matchStart, matchEnd);
  draw("consumed", matchEnd, shell.cursor);
  screen.append(element("span.cursor", { title: "The next match starts here" }));
  draw("pending", shell.cursor, shell.seen);
  return screen;
}

function drawOutput(shell) {
  const picture = model.picture(shell);
  const showsPicture = picture && !view.prefersTranscript;
  const onclick = () => update({ prefersTranscript: !view.prefersTranscript });
  const switcher = picture && element("button.action", { onclick }, showsPicture ? "Show transcript" : "Show screen");
  const state = [`of ${visible(shell.owner)}`, shell.state, shell.failPattern && `fails on ${visible(shell.failPattern)}`];
  return element(
    "div.shell", {},
    element("p.facts", {}, element("strong", {}, shell.name), state.filter(Boolean).map((fact) => element("span", {}, fact)),
      element("a", { href: pathLink(shell.log) }, "raw log"), switcher),
    showsPicture ? drawPicture(picture, view.needle) : drawTranscript(shell),
  );
}

function drawPairs(title, pairs) {
  const row = ([key, value]) => element("tr", {}, element("th", {}, key), element("td", {}, value));
  return pairs.length > 0 ? [element("h3", {}, title), element("table.pairs", {}, pairs.map(row))] : [];
}

const orElse = (nodes, text) => (nodes.length > 0 ? nodes : [element("p.muted", {}, text)]);

const TABS = {
  Output(step) {
    const shell = step && model.shellsAt(step)[model.shellOf(step)];
    return orElse(shell ? [drawOutput(shell)] : [], "This step uses no shell.");
  },
  "All shells"(step) {
    const started = step ? model.shellsAt(step).filter((shell) => shell.state !== "not started") : [];
    return orElse(started.map(drawOutput), "No shell had been started yet.");
  },
  Variables(step) {
    if (!step) return orElse([], "The test did not run.");
    const { variables, captures } = model.scopeAt(step);
    const frame = (span) => {
      const at = model.source(span);
      return [at ? `${at.file}:${at.line}` : info.path, describeSpan(span.event)];
    };
    return [
      ...drawPairs("Variables", variables.map(([name, value]) => [name, quote(value)])),
      ...drawPairs("Captures", captures.map((value, group) => [`$${group}`, quote(value)])),
      ...drawPairs("Call stack", model.ancestors(step).map(frame)),
    ];
  },
  Environment(step) {
    const origins = [...new Set(model.log.env.map((variable) => variable.origin))];
    const from = (origin) => model.log.env.filter((it) => it.origin === origin).map((it) => [it.name, visible(it.value)]);
    const effects = step ? model.ancestors(step).filter((span) => span.event.what === "effect") : [];
    return [
      ...effects.flatMap(({ event }) => drawPairs(`From the overlay of ${event.name}`, event.args.map(([key, it]) => [key, visible(it)]))),
      ...origins.flatMap((origin) => drawPairs(`From ${origin}`, from(origin))),
      element("p.muted", {}, "Only the variables that the suite names or sets are recorded."),
    ];
  },
  Artifacts() {
    const link = (path) => element("p", {}, element("a", { href: `artifacts/${pathLink(path)}` }, visible(path)));
    return orElse(model.log.artifacts.map(link), "The test left no artifacts.");
  },
};

function drawDetail() {
  const step = view.selected;
  const at = step && model.source(step);
  const place = at && [element("span.muted", {}, `${at.file}:${at.line}`), element("code", {}, visible(at.text.trim()))];
  document.getElementById("source").replaceChildren(...(place ?? []));
  document.getElementById("playhead").style.left = `${((step?.time ?? 0) * 100) / model.duration}%`;
  for (const tab of document.querySelectorAll("#tabs button")) tab.ariaSelected = String(tab.textContent === view.tab);
  const panel = document.getElementById("panel");
  panel.replaceChildren(...TABS[view.tab](step));
  const screens = [...panel.querySelectorAll(".screen")];
  document.getElementById("tools").hidden = screens.length === 0;
  document.getElementById("hits").textContent = view.needle ? `${panel.querySelectorAll("mark").length} found` : "";
  for (const screen of screens) {
    const target = screen.querySelector("mark") ?? screen.querySelector(".cursor");
    if (target) keepInView(screen, target);
  }
}

function drawTools() {
  const search = element("input", { id: "search", type: "search", placeholder: "Search output  ( / )" });
  let hit = 0;
  search.oninput = () => {
    hit = 0;
    update({ needle: search.value });
  };
  search.onkeydown = ({ key }) => {
    const marks = document.querySelectorAll("#panel mark");
    if (key === "Escape") search.blur();
    if (key !== "Enter" || marks.length === 0) return;
    hit = (hit + 1) % marks.length;
    keepInView(marks[hit].closest(".screen"), marks[hit]);
    document.getElementById("hits").textContent = `${hit + 1} of ${marks.length}`;
  };
  const controls = element("input", { type: "checkbox", onchange: () => update({ showControls: controls.checked }) });
  const key = element("span.screen.key", {}, ["consumed", "matched", "pending"].map((kind) => element(`span.${kind}`, {}, kind)));
  return element("div.filters", { id: "tools" }, search, element("span.muted", { id: "hits" }),
    element("label.toggle", {}, controls, "control characters"), key);
}

function update(change) {
  Object.assign(view, change);
  drawDetail();
}

function select(step) {
  for (const span of step ? model.ancestors(step) : []) {
    if (span !== step && span !== model.root && !isOpen(span)) toggle(span);
  }
  Object.assign(view, { selected: step, wholeOutput: false });
  drawTree();
  drawDetail();
}

function onKey(event) {
  const step = view.selected;
  if (!step || event.target.type === "search" || event.ctrlKey || event.metaKey || event.altKey) return;
  const position = view.rows.findIndex((row) => row.step === step);
  const go = (to) => select(view.rows[Math.max(0, Math.min(to, view.rows.length - 1))].step);
  const fold = (open) => {
    const changes = step.children && isOpen(step) !== open;
    if (changes) toggle(step);
    select(changes || open || step.parent === model.root ? step : step.parent);
  };
  const actions = {
    ArrowDown: () => go(position + 1), j: () => go(position + 1),
    ArrowUp: () => go(position - 1), k: () => go(position - 1),
    ArrowRight: () => fold(true), ArrowLeft: () => fold(false),
    Home: () => go(0), End: () => go(Infinity),
    f: () => select(model.focus()),
    "/": () => document.getElementById("search").focus(),
  };
  if (!Object.hasOwn(actions, event.key)) return;
  event.preventDefault();
  actions[event.key]();
}

const tabButtons = Object.keys(TABS).map((tab) => element("button", { role: "tab", onclick: () => update({ tab }) }, tab));
document.getElementById("viewer").replaceChildren(
  drawHeader(),
  drawTimeline(),
  element(
    "div.panes", {},
    element("section", {}, drawKindFilters(), element("div", { id: "tree", role: "tree" }),
      element("p.muted", {}, "↑ ↓ move · ← → fold · f the failing step")),
    element("section", {}, element("div", { id: "source" }), element("div", { id: "tabs", role: "tablist" }, tabButtons),
      drawTools(), element("div", { id: "panel" })),
  ),
);
document.addEventListener("keydown", onKey);
select(view.selected);
