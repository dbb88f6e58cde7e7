//! A screen at one moment, in the form that `terminal.js` draws.

use std::ops::Not;

use serde::Serialize;

/// A shell's screen once its output had reached an offset.
#[derive(Debug, Serialize)]
pub(in crate::pages) struct Picture {
    /// That offset, as the test's log counts it.
    pub(super) offset: u64,
    /// Each row from the top, without the blanks at its end.
    pub(super) rows: Vec<Vec<Run>>,
}

/// Neighbouring cells of one style.
#[derive(Debug, Serialize)]
pub(super) struct Run {
    pub(super) text: String,
    #[serde(flatten)]
    style: Style,
}

/// How a cell looks. What is as usual is left out of the page.
#[derive(Debug, Default, PartialEq, Serialize)]
struct Style {
    #[serde(skip_serializing_if = "Option::is_none")]
    foreground: Option<Colour>,
    #[serde(skip_serializing_if = "Option::is_none")]
    background: Option<Colour>,
    #[serde(skip_serializing_if = "Not::not")]
    bold: bool,
    #[serde(skip_serializing_if = "Not::not")]
    italic: bool,
    #[serde(skip_serializing_if = "Not::not")]
    underline: bool,
    #[serde(skip_serializing_if = "Not::not")]
    inverse: bool,
    #[serde(skip_serializing_if = "Not::not")]
    cursor: bool,
}

#[derive(Debug, PartialEq, Serialize)]
#[serde(untagged)]
enum Colour {
    Palette(u8),
    Rgb([u8; 3]),
}

impl Colour {
    /// `None` for the terminal's own colour.
    fn of(colour: vt100::Color) -> Option<Self> {
        match colour {
            vt100::Color::Default => None,
            vt100::Color::Idx(index) => Some(Self::Palette(index)),
            vt100::Color::Rgb(red, green, blue) => Some(Self::Rgb([red, green, blue])),
        }
    }
}

impl Picture {
    /// The picture of `screen` as it is now.
    pub(super) fn of(screen: &vt100::Screen, offset: u64) -> Self {
        let (height, _) = screen.size();
        let rows = (0..height.get()).map(|row| runs_of(screen, row)).collect();
        Self { offset, rows }
    }

    /// About how many bytes it adds to a page.
    pub(super) fn size(&self) -> usize {
        serde_json::to_vec(self).map_or(0, |json| json.len())
    }
}

fn runs_of(screen: &vt100::Screen, row: u16) -> Vec<Run> {
    let (_, width) = screen.size();
    let mut runs: Vec<Run> = Vec::new();
    for column in 0..width.get() {
        let Some(cell) = screen.cell(row, column) else {
            break;
        };
        if cell.is_wide_continuation() {
            continue;
        }
        let text = if cell.has_contents() {
            cell.contents()
        } else {
            " "
        };
        let style = Style {
            foreground: Colour::of(cell.fgcolor()),
            background: Colour::of(cell.bgcolor()),
            bold: cell.bold(),
            italic: cell.italic(),
            underline: cell.underline(),
            inverse: cell.inverse(),
            cursor: !screen.hide_cursor() && screen.cursor_position() == (row, column),
        };
        match runs.last_mut() {
            Some(run) if run.style == style => run.text.push_str(text),
            _ => runs.push(Run {
                text: text.to_owned(),
                style,
            }),
        }
    }
    trim_end(&mut runs);
    runs
}

/// Drops the blanks at the end of a row that would not show.
fn trim_end(runs: &mut Vec<Run>) {
    while let Some(Run { text, style }) = runs.last_mut() {
        if style.background.is_some() || style.inverse || style.underline || style.cursor {
            return;
        }
        text.truncate(text.trim_end_matches(' ').len());
        if !text.is_empty() {
            return;
        }
        runs.pop();
    }
}
