//! The screens of full-screen programs, such as `top` and `vim`, whose output makes no sense as a
//! transcript. A shell's raw log is played into an emulator, and a picture is taken at each step.

mod emulator;
mod painting;
mod picture;

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Read};
use std::panic::{self, AssertUnwindSafe};
use std::time::{Duration, Instant};

use relux_model::log::TerminalSettings;
use relux_model::output::{Decoder, EscapeFilter};

use emulator::Emulator;
pub(super) use painting::PaintWatcher;
pub(super) use picture::Picture;

/// The most pictures of one shell, and their greatest size in all. The latest are kept, because a
/// test ends where it fails.
const MAX_PICTURES: usize = 1000;
const BUDGET: usize = 2 << 20;

/// The longest that one shell's output is played. A limit on bytes would not do: a sequence of
/// eight bytes can ask for 65,535 characters.
const TIME_LIMIT: Duration = Duration::from_secs(2);

/// The log is played in pieces of this size, with a look at the clock between them.
const PIECE: usize = 512;

/// How much output before the first painting is played, for what it left on the screen.
const LEAD_IN: u64 = 16 << 10;

/// A shell's log in which a program paints, and the moments of it to picture.
pub(super) struct Recording<R> {
    /// The raw output.
    pub(super) log: R,
    /// Its decoder, which must leave escape sequences in.
    pub(super) decoder: Decoder,
    /// The terminal that it was written to.
    pub(super) terminal: TerminalSettings,
    /// The offset at which the file begins.
    pub(super) start: u64,
    /// The position in the file of the first sequence that paints.
    pub(super) first_paint: u64,
    /// The offsets that the output had reached at the test's steps.
    pub(super) offsets: BTreeSet<u64>,
}

impl<R: Read> Recording<R> {
    /// The picture at each of the offsets where a full-screen program was showing, within the
    /// limits. The page has the transcript for the others.
    pub(super) fn pictures(self) -> io::Result<Vec<Picture>> {
        let mut album = Album::default();
        // `vt100` unwraps what it believes of its grid. Output that proves it wrong must not cost
        // the run its reports.
        match panic::catch_unwind(AssertUnwindSafe(|| self.play(&mut album))) {
            Ok(played) => played?,
            Err(_) => tracing::warn!("a shell's later screens could not be drawn"),
        }
        Ok(album.pictures.into())
    }

    fn play(mut self, album: &mut Album) -> io::Result<()> {
        let too_early = self.offsets.len().saturating_sub(MAX_PICTURES);
        let mut wanted = self.offsets.into_iter().skip(too_early).peekable();
        let mut emulator = Emulator::new(self.terminal);
        let mut filter = EscapeFilter::default();
        let mut offset = self.start;
        let mut bytes_read = 0;
        let mut playing_since: Option<Instant> = None;
        let mut raw = [0; PIECE];
        let mut text = Vec::new();

        while wanted.peek().is_some() {
            let length = self.log.read(&mut raw)?;
            let is_late = playing_since.is_some_and(|since| since.elapsed() > TIME_LIMIT);
            if length == 0 || is_late {
                break;
            }
            bytes_read += length as u64;
            if playing_since.is_none() && bytes_read + LEAD_IN >= self.first_paint {
                playing_since = Some(Instant::now());
            }

            text.clear();
            self.decoder.push(&raw[..length], &mut text);
            for character in String::from_utf8_lossy(&text).chars() {
                let is_text = filter.keeps(character);
                if playing_since.is_some() {
                    emulator.take(character, is_text);
                }
                if is_text || !self.terminal.strips_escapes {
                    offset = offset.saturating_add(character.len_utf8() as u64);
                }
                while let Some(reached) = wanted.next_if(|&next| next <= offset) {
                    if let Some(screen) = emulator.painted_screen() {
                        album.add(Picture::of(screen, reached));
                    }
                }
            }
        }
        Ok(())
    }
}

/// The latest pictures that fit in [`BUDGET`].
#[derive(Default)]
struct Album {
    pictures: VecDeque<Picture>,
    size: usize,
}

impl Album {
    fn add(&mut self, picture: Picture) {
        self.size += picture.size();
        self.pictures.push_back(picture);
        while self.size > BUDGET
            && let Some(oldest) = self.pictures.pop_front()
        {
            self.size -= oldest.size();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIDE: TerminalSettings = TerminalSettings {
        rows: 3,
        columns: u16::MAX,
        strips_escapes: false,
    };

    /// The text of the screen at `offset`, if it gets a picture.
    fn screen_at(output: &str, terminal: TerminalSettings, offset: usize) -> Option<String> {
        let recording = Recording {
            log: output.as_bytes(),
            decoder: Decoder::default(),
            terminal,
            start: 100,
            first_paint: 0,
            offsets: BTreeSet::from([100 + offset as u64]),
        };
        let picture = recording.pictures().unwrap().pop()?;
        let rows: Vec<String> = picture
            .rows
            .iter()
            .map(|runs| runs.iter().map(|run| run.text.as_str()).collect())
            .collect();
        Some(rows.join("\n").trim_end().to_owned())
    }

    #[test]
    fn a_screen_is_pictured_only_while_its_program_shows() {
        let painted = "$ \x1b[?1049h\x1b[2;2Hold\x1b[2;2Hnew";
        let output = format!("{painted}\x1b[?1049l$ ");
        assert_eq!(screen_at(&output, WIDE, 2), None);
        assert_eq!(screen_at(&output, WIDE, painted.len()).unwrap(), "\n new");
        assert_eq!(screen_at(&output, WIDE, output.len()), None);
    }

    #[test]
    fn a_stripped_shell_counts_text_only() {
        let terminal = TerminalSettings {
            strips_escapes: true,
            ..WIDE
        };
        let output = "\x1b[Hone\x1b[2J\x1b[Htwo";
        assert_eq!(screen_at(output, terminal, 3).unwrap(), "one");
        assert_eq!(screen_at(output, terminal, 6).unwrap(), "two");
    }

    #[test]
    fn text_beyond_the_grid_does_not_wrap() {
        let output = "\x1b[Htop\x1b[3;9000Hruler";
        assert_eq!(screen_at(output, WIDE, output.len()).unwrap(), "top");
    }

    #[test]
    fn a_terminal_without_a_size_gets_the_usual_one() {
        let terminal = TerminalSettings {
            rows: 0,
            columns: 0,
            strips_escapes: false,
        };
        let output = "\x1b[99;99Hx";
        let screen = screen_at(output, terminal, output.len()).unwrap();
        assert_eq!(screen, format!("{}{:>80}", "\n".repeat(23), "x"));
    }
}
