//! Everything that `relux` says to a person. Results and messages go to standard error, and only
//! data to standard output.
//!
//! Text from a suite, a test or a peer passes through [`visible`] first, so it cannot move the
//! cursor or forge a line. A closed pipe is not an error: the run directory still has to be
//! written.

mod diagnostics;
mod failure;
mod live;
mod lux;
mod merge;
mod results;
mod shipping;
mod traps;

use std::io::Write;

use anstyle::{AnsiColor, Style};
use relux_model::event::WARNING_PREFIX;
use relux_model::output::visible;

pub use diagnostics::Diagnostics;
pub use lux::LuxConsole;
pub use merge::show_merge;
pub use results::{Console, Progress, tally};
pub use shipping::show_shipping;

const GOOD: Style = AnsiColor::Green.on_default();
const BAD: Style = AnsiColor::Red.on_default().bold();
const ODD: Style = AnsiColor::Yellow.on_default();
const FAINT: Style = Style::new().dimmed();
const STRONG: Style = Style::new().bold();

/// Writes to standard error. Styles are dropped unless that is a terminal and `NO_COLOR` is unset.
pub fn write(styled: &str) {
    let _ = std::io::stderr().write_all(for_stderr(styled).as_bytes());
}

fn for_stderr(styled: &str) -> String {
    match anstream::AutoStream::choice(&std::io::stderr()) {
        anstream::ColorChoice::Never => anstream::adapter::strip_str(styled).to_string(),
        _ => styled.to_owned(),
    }
}

pub fn line(styled: &str) {
    write(&format!("{styled}\n"));
}

pub fn error(message: &str) {
    line(&labelled(BAD, "error", message));
}

pub fn warning(message: &str) {
    line(&labelled(ODD, "warning", message));
}

/// Whether a notice is a note or a warning, and its text after that word.
fn label_of_notice(text: &str) -> (&'static str, &str) {
    match text.strip_prefix(WARNING_PREFIX) {
        Some(warning) => ("warning", warning),
        None => ("note", text),
    }
}

fn labelled(style: Style, label: &str, message: &str) -> String {
    format!(
        "{style}{label}:{style:#} {}",
        message
            .lines()
            .map(visible)
            .collect::<Vec<_>>()
            .join("\n  ")
    )
}

/// What a check has found. After a line break, the text says how to mend it.
pub enum Finding {
    Fine(String),
    Untried(String),
    Doubtful(String),
    Broken(String),
}

pub fn show_finding(what: &str, finding: &Finding) {
    let (style, word, text) = match finding {
        Finding::Fine(text) => (GOOD, "ok", text),
        Finding::Untried(text) => (FAINT, "skip", text),
        Finding::Doubtful(text) => (ODD, "warn", text),
        Finding::Broken(text) => (BAD, "FAIL", text),
    };
    let text = Vec::from_iter(text.lines().map(visible)).join(&format!("\n{:19}", ""));
    let _ = writeln!(
        anstream::stdout(),
        "{style}{word:<6}{style:#}{what:<13}{text}"
    );
}

/// Writes to standard output.
pub fn print(text: &str) {
    let mut stdout = std::io::stdout();
    let _ = stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush());
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn size(bytes: u64) -> String {
    match bytes {
        0..1_000 => format!("{bytes} B"),
        1_000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        _ => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}
