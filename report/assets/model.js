// A test's log as a tree of steps, and the state of the test at any one of them. Nothing here touches the page.
"use strict";

class Model {
  constructor(log, outputs, screens = {}) {
    this.screens = screens;
    this.log = log;
    this.events = log.events;
    this.outputs = outputs.map((excerpts) =>
      excerpts.map(({ start, text }) => ({ start, bytes: new TextEncoder().encode(text) })),
    );
    this.root = { event: { what: "test", name: log.info.name, args: [] }, children: [], parent: null };
    /** One for each event that is shown, in the order they happened. */
    this.steps = [];
    const spans = new Map([[0, this.root]]);
    let time = 0;
    this.events.forEach((event, index) => {
      time = event.t_us ?? time;
      // The start of a span is missing where the middle of a huge log was left out.
      const parent = spans.get(event.span) ?? this.root;
      if (event.kind === "leave") {
        Object.assign(parent, { endTime: time, value: event.value });
        return;
      }
      const step = { event, index, parent, time, children: event.kind === "enter" ? [] : null };
      if (step.children) spans.set(event.id, step);
      parent.children.push(step);
      this.steps.push(step);
    });
    this.duration = Math.max(time, 1);
  }

  /** The step that decided the verdict, or else the last that did something. */
  focus() {
    const inCleanup = (step) => this.ancestors(step).some((span) => span.event.what === "cleanup");
    const endings = this.steps.filter((step) => ["failure", "cancelled"].includes(step.event.kind) && !inCleanup(step));
    const decisive = endings.find((step) => step.event.text === this.log.outcome.failure?.summary);
    return decisive ?? endings[0] ?? this.steps.findLast((step) => step.event.kind !== "close");
  }

  /** The spans that hold a step, innermost first. A span's own entry counts as inside it. */
  ancestors(step) {
    const spans = [];
    for (let span = step.children ? step : step.parent; span; span = span.parent) spans.push(span);
    return spans;
  }

  source(step) {
    if (!step.event.at) return null;
    const [file, line] = step.event.at;
    return { file: this.log.sources[file].file, line, text: this.log.sources[file].lines[line] ?? "" };
  }

  /** The shell that a step ran in, if any. */
  shellOf(step) {
    const usedIn = (span) => {
      for (const child of span.children) {
        const shell = child.event.shell ?? (child.children && usedIn(child));
        if (shell !== null && shell !== undefined) return shell;
      }
      return null;
    };
    const block = this.ancestors(step).find((span) => ["shell", "cleanup"].includes(span.event.what));
    return step.event.shell ?? (block ? usedIn(block) : null);
  }

  /** For each shell just after a step: how much output had come, the cursor, and the last match. */
  shellsAt(step) {
    const shells = this.log.shells.map((shell, id) => ({ ...shell, id, seen: shell.start, cursor: shell.start, state: "not started" }));
    for (const event of this.events.slice(0, step.index + 1)) {
      for (const [id, end] of event.seen ?? []) shells[id].seen = end;
      const shell = shells[event.shell];
      if (!shell) continue;
      if (event.kind === "spawn") shell.state = "open";
      if (event.kind === "close") shell.state = "closed";
      if (event.kind === "fail-pattern") shell.failPattern = event.pattern;
      if (["match", "discard", "ready"].includes(event.kind)) {
        shell.cursor = Math.max(shell.cursor, event.end);
        shell.seen = Math.max(shell.seen, event.end);
        shell.match = event.kind === "match" ? [event.start, event.end] : null;
      }
    }
    return shells;
  }

  /** The variables and captures that the next statement would see. */
  scopeAt(step) {
    const spans = this.ancestors(step);
    const owner = spans.find((span) => ["test", "effect"].includes(span.event.what));
    const inner = spans[0];
    // A shell's variables last over all its blocks, and a function sees only its own.
    const blocks = owner.children.filter((span) => span.event.what === "shell" && span.event.name === inner.event.name);
    const own = inner.event.what === "shell" ? blocks : [inner];
    const before = (span) => span.children.filter((child) => child.index <= step.index).map((child) => child.event);
    const variables = new Map(inner.event.what === "call" ? inner.event.args : []);
    if (inner.event.what !== "call") {
      const shared = this.steps.filter(({ event, index, parent }) => {
        const isOwners = parent === owner || (event.outer && parent.parent === owner);
        return event.kind === "bind" && index <= step.index && isOwners;
      });
      for (const { event } of shared) variables.set(event.name, event.value);
    }
    let captures = [];
    for (const event of own.flatMap(before)) {
      if (event.kind === "bind" && !event.outer && inner !== owner) variables.set(event.name, event.value);
      if (event.captures?.length) captures = event.captures;
    }
    return { variables: [...variables], captures };
  }

  /** The screen of one of the shells that `shellsAt` gave, if a full-screen program was showing. */
  picture(shell) {
    return this.screens[shell.id]?.find(({ offset }) => offset === shell.seen);
  }

  /** A stretch of a shell's output, as strings with the length of each gap that the page does not hold. */
  output(shell, from, to) {
    const pieces = [];
    for (const { start, bytes } of this.outputs[shell] ?? []) {
      const [low, high] = [Math.max(from, start), Math.min(to, start + bytes.length)];
      if (low >= high) continue;
      if (low > from) pieces.push(low - from);
      pieces.push(new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes.subarray(low - start, high - start)));
      from = high;
    }
    if (from < to) pieces.push(to - from);
    return pieces;
  }
}
