//! What follows the result line of a test that went wrong.

use annotate_snippets::Level;
use relux_model::diagnostic::{Label, Location};
use relux_model::output::visible;
use relux_model::verdict::{Failure, NearMiss, Warning};

use unicode_width::UnicodeWidthStr;

use super::{BAD, Diagnostics, FAINT, ODD, STRONG};

const OUTPUT_LINES: usize = 12;

pub(super) fn failure(diagnostics: &Diagnostics<'_>, failure: &Failure) -> String {
    let notes = failure
        .notes
        .iter()
        .filter(|note| quotation(note).is_none())
        .map(|note| (Level::NOTE, note));
    let mut text = diagnostics.excerpt(
        Level::ERROR.with_name("Error"),
        &failure.headline,
        &label(&failure.location, &failure.label),
        notes,
    );
    let mut section = |title: &str, lines: Vec<String>| {
        if !lines.is_empty() {
            text += &format!(
                "  {STRONG}{title}:{STRONG:#}\n    {}\n",
                lines.join("\n    ")
            );
        }
    };
    section(
        "Nearest line",
        failure.near_miss.iter().flat_map(near_miss).collect(),
    );
    let frames = failure.stack.iter().map(|frame| {
        format!(
            "{}  {FAINT}{}{FAINT:#}",
            visible(&frame.what),
            place(&frame.location)
        )
    });
    section("Call stack", frames.collect());
    let output: Vec<&str> = failure
        .last_output
        .trim_start_matches(['\r', '\n'])
        .lines()
        .collect();
    let last_lines = output[output.len().saturating_sub(OUTPUT_LINES)..].iter();
    section("Last output", last_lines.copied().map(quoted).collect());
    for (title, lines) in failure.notes.iter().filter_map(|note| quotation(note)) {
        section(&visible(title), lines.split('\n').map(quoted).collect());
    }
    let variables = failure
        .variables
        .iter()
        .map(|(name, value)| format!("{} = \"{}\"", visible(name), visible(value)));
    section("Vars in scope", variables.collect());
    text
}

/// The title and the lines of a note that quotes output. Such a note has several lines, and the
/// first ends in a colon.
fn quotation(note: &str) -> Option<(&str, &str)> {
    let (first, lines) = note.split_once('\n')?;
    Some((first.strip_suffix(':')?, lines))
}

/// A line of output behind a bar. The bar keeps it from passing for a result line, even with a
/// script that ignores indentation.
fn quoted(line: &str) -> String {
    format!("{FAINT}|{FAINT:#} {}", visible(line.trim_end_matches('\r')))
}

/// For a test that overran: where it was at the time.
pub(super) fn overrun(
    diagnostics: &Diagnostics<'_>,
    message: &str,
    at: &Option<Location>,
) -> String {
    diagnostics.excerpt(
        Level::ERROR.with_name("Error"),
        message,
        &label(at, "the test was here"),
        [].into_iter(),
    )
}

pub(super) fn warning(Warning { message, location }: &Warning) -> String {
    let at = location.as_ref().map_or(String::new(), |at| {
        format!("  {FAINT}{}{FAINT:#}", place(at))
    });
    format!("  {ODD}warning:{ODD:#} {}{at}\n", visible(message))
}

fn label(location: &Option<Location>, text: &str) -> Vec<Label> {
    location
        .iter()
        .map(|location| Label {
            location: location.clone(),
            text: text.to_owned(),
        })
        .collect()
}

fn place(location: &Location) -> String {
    format!("{}:{}", visible(&location.file), location.line)
}

/// The line, and below it marks under the part that differs.
fn near_miss(miss: &NearMiss) -> [String; 2] {
    let before = visible(&miss.before);
    let differs = visible(&miss.differs);
    let after = visible(&miss.after);
    let indent = " ".repeat(before.width());
    let marks = "^".repeat(differs.width().max(1));
    [
        format!("{before}{BAD}{differs}{BAD:#}{after}"),
        format!("{indent}{BAD}{marks}{BAD:#}"),
    ]
}
