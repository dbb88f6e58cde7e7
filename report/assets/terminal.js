// Draws a shell's output as text with its colours. A transcript erases and overwrites nothing, because a pattern is
// matched against every byte. A full-screen program's screen comes ready-made, as a picture.
"use strict";

/** Makes an element. Children that are strings become text nodes, which is what keeps output from being markup. */
function element(spec, attributes, ...children) {
  const [tag, ...classes] = spec.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  Object.assign(made, attributes);
  made.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false));
  return made;
}

/** Spells out the characters that would be invisible or would reorder the text. */
function visible(text) {
  const names = { "\x1b": "\\e", "\r": "\\r", "\n": "\\n", "\t": "\\t" };
  const spell = (c) => names[c] ?? `\\u{${c.codePointAt(0).toString(16)}}`;
  return text.replace(/[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, spell);
}

/** An escape sequence, a line end, or another control character. */
const CONTROL =
  /\x1b\[([0-?]*)[ -/]*([@-~])|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)|\r*\n|[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g;

function paletteColour(index) {
  if (index < 16) return `var(--ansi-${index})`;
  if (index >= 232) return `rgb(${Array(3).fill(8 + (index - 232) * 10)})`;
  const level = (step) => (step % 6 === 0 ? 0 : 55 + (step % 6) * 40);
  return `rgb(${[36, 6, 1].map((unit) => level(Math.floor((index - 16) / unit)))})`;
}

/** The style after a "select graphic rendition" sequence with these parameters. */
function applyRendition(style, parameters) {
  const codes = parameters.split(/[;:]/).map((code) => Number(code) || 0);
  const extended = () => (codes.shift() === 5 ? paletteColour(codes.shift() & 255) : `rgb(${codes.splice(0, 3)})`);
  let next = { ...style };
  while (codes.length > 0) {
    const code = codes.shift();
    const property = code >= 100 || (code >= 40 && code <= 49) ? "backgroundColor" : "color";
    if (code === 0) next = {};
    else if (code === 1 || code === 22) next.fontWeight = code === 1 ? "bold" : "";
    else if (code === 3 || code === 23) next.fontStyle = code === 3 ? "italic" : "";
    else if (code === 4 || code === 24) next.textDecoration = code === 4 ? "underline" : "";
    else if (code === 38 || code === 48) next[property] = extended();
    else if (code === 39 || code === 49) next[property] = "";
    else if (code >= 30 && code <= 47) next[property] = paletteColour(code % 10);
    else if (code >= 90 && code <= 107) next[property] = paletteColour(8 + (code % 10));
  }
  return next;
}

/** Colours carry over from one call of `draw` to the next, as they do from one stretch of output to the next. */
class Transcript {
  constructor(needle, showControls) {
    this.needle = needle ? new RegExp(`(${needle.replace(/[.*+?^${}()|[\]\\]/g, "\\$&")})`, "i") : null;
    this.showControls = showControls;
    this.style = {};
  }

  draw(parent, text) {
    let run = "";
    let last = 0;
    const flush = () => {
      this.drawRun(parent, run);
      run = "";
    };
    for (const control of text.matchAll(CONTROL)) {
      const [sequence, parameters, command] = control;
      run += text.slice(last, control.index);
      last = control.index + sequence.length;
      const endsLine = sequence.endsWith("\n") || sequence === "\r";
      if (this.showControls || (!endsLine && sequence.length === 1)) {
        flush();
        parent.append(element("span.control", {}, visible(sequence)));
      }
      // A match often ends between the CR and the LF of one line end.
      if (endsLine && !(sequence === "\r" && last === text.length)) run += "\n";
      if (command === "m") {
        flush();
        this.style = applyRendition(this.style, parameters);
      }
    }
    run += text.slice(last);
    flush();
  }

  drawRun(parent, text) {
    if (text === "") return;
    const pieces = this.needle ? text.split(this.needle) : [text];
    const run = element("span", {});
    pieces.forEach((piece, index) => run.append(index % 2 ? element("mark", {}, piece) : piece));
    Object.assign(run.style, this.style);
    parent.append(run);
  }
}

/** The CSS for a run of a picture's cells. A colour is a number in the palette, or its red, green and blue. */
function runStyle(run) {
  const css = (colour) => (Array.isArray(colour) ? `rgb(${colour})` : paletteColour(colour));
  const ink = run.foreground === undefined ? "var(--ink)" : css(run.foreground);
  const paper = run.background === undefined ? "var(--paper)" : css(run.background);
  return {
    color: run.inverse ? paper : ink,
    backgroundColor: run.inverse ? ink : paper,
    fontWeight: run.bold ? "bold" : "",
    fontStyle: run.italic ? "italic" : "",
    textDecoration: run.underline ? "underline" : "",
    boxShadow: run.cursor ? "inset 0 0 0 1px var(--cursor)" : "",
  };
}

/** Draws a picture of a screen, and marks each `needle` in it. */
function drawPicture(picture, needle) {
  const screen = element("pre.screen.picture", {});
  const pen = new Transcript(needle, false);
  for (const row of picture.rows) {
    for (const run of row) {
      pen.style = runStyle(run);
      pen.drawRun(screen, visible(run.text));
    }
    screen.append("\n");
  }
  return screen;
}
