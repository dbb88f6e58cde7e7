//! A terminal emulator of bounded size, which knows whether a full-screen program is showing.

use std::num::NonZeroU16;

use relux_model::log::TerminalSettings;

use super::painting::PaintDetector;

/// The size that programs assume of a terminal that says it is 0 by 0.
const ASSUMED_ROWS: u16 = 24;
const ASSUMED_COLUMNS: u16 = 80;

/// The largest grid: more than any monitor shows, and a few megabytes of cells.
const MAX_ROWS: u16 = 200;
const MAX_COLUMNS: u16 = 512;

/// The columns that the widest character takes. `vt100` needs a grid with room for one.
const WIDEST_CHARACTER: u16 = 2;

/// The screen of one shell.
pub(super) struct Emulator {
    parser: vt100::Parser,
    /// If the real terminal is wider than the grid, the column from which text is dropped. It would
    /// otherwise wrap, and push the rows out of place.
    cut_column: Option<u16>,
    detector: PaintDetector,
    /// How many more lines may pass before what was painted has scrolled away.
    painted_lines: u16,
}

impl Emulator {
    /// A blank screen for this terminal.
    pub(super) fn new(terminal: TerminalSettings) -> Self {
        let rows = side(terminal.rows, ASSUMED_ROWS, MAX_ROWS);
        let columns = side(terminal.columns, ASSUMED_COLUMNS, MAX_COLUMNS);
        let is_cut = terminal.columns > MAX_COLUMNS;
        Self {
            parser: vt100::Parser::new(rows, columns, 0),
            cut_column: is_cut.then_some(MAX_COLUMNS - WIDEST_CHARACTER),
            detector: PaintDetector::default(),
            painted_lines: 0,
        }
    }

    /// Takes the next character of output. `is_text` is false inside an escape sequence.
    pub(super) fn take(&mut self, character: char, is_text: bool) {
        let (_, column) = self.parser.screen().cursor_position();
        let is_beyond_grid = self.cut_column.is_some_and(|cut| column >= cut);
        if is_beyond_grid && is_text && !character.is_control() {
            return;
        }

        let was_alternate = self.parser.screen().alternate_screen();
        let mut buffer = [0; 4];
        let bytes = character.encode_utf8(&mut buffer).as_bytes();
        self.parser.process(bytes);

        let screen = self.parser.screen();
        if bytes.iter().any(|&byte| self.detector.completes(byte)) {
            let (rows, _) = screen.size();
            self.painted_lines = rows.get() + 1;
        } else if was_alternate && !screen.alternate_screen() {
            self.painted_lines = 0;
        } else if character == '\n' {
            self.painted_lines = self.painted_lines.saturating_sub(1);
        }
    }

    /// The screen, if it shows what a full-screen program has painted.
    pub(super) fn painted_screen(&self) -> Option<&vt100::Screen> {
        let screen = self.parser.screen();
        (screen.alternate_screen() || self.painted_lines > 0).then_some(screen)
    }
}

/// The height or width of the grid for a terminal that has this one.
fn side(real: u16, assumed: u16, most: u16) -> NonZeroU16 {
    let length = if real == 0 { assumed } else { real };
    NonZeroU16::new(length.clamp(WIDEST_CHARACTER, most)).unwrap_or(NonZeroU16::MIN)
}
