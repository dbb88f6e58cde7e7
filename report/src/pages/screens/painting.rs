//! Finds the sequences by which a full-screen program gives itself away: it puts the cursor at a
//! row and column, or switches to the alternate screen.

use std::io::{self, Read};

const ESCAPE: u8 = 0x1b;

/// Recognises those sequences in a stream of bytes.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) enum PaintDetector {
    /// Outside any sequence of interest.
    #[default]
    Text,
    /// Just after `ESC`.
    Escape,
    /// After `ESC [`.
    Parameters,
    /// After `ESC [ ?`, with the number of the mode so far.
    Mode(u16),
}

impl PaintDetector {
    /// Takes the next byte, and says whether it completes such a sequence.
    pub(super) fn completes(&mut self, byte: u8) -> bool {
        let paints = matches!(
            (*self, byte),
            (Self::Parameters, b'H' | b'f' | b'd') | (Self::Mode(47 | 1047 | 1049), b'h')
        );
        *self = match (*self, byte) {
            (_, ESCAPE) => Self::Escape,
            (Self::Escape, b'[') | (Self::Parameters, b'0'..=b'9' | b';') => Self::Parameters,
            (Self::Parameters, b'?') => Self::Mode(0),
            (Self::Mode(mode), b'0'..=b'9') => {
                let digit = u16::from(byte - b'0');
                Self::Mode(mode.saturating_mul(10).saturating_add(digit))
            }
            _ => Self::Text,
        };
        paints
    }
}

/// A reader that notes where painting begins, so that an ordinary shell's log is read only once.
pub(in crate::pages) struct PaintWatcher<R> {
    log: R,
    detector: PaintDetector,
    bytes_read: u64,
    first_paint: Option<u64>,
}

impl<R> PaintWatcher<R> {
    /// Watches what is read from `log`.
    pub(in crate::pages) fn new(log: R) -> Self {
        Self {
            log,
            detector: PaintDetector::default(),
            bytes_read: 0,
            first_paint: None,
        }
    }

    /// The position in the file of the first sequence that paints, if one has been read.
    pub(in crate::pages) fn first_paint(&self) -> Option<u64> {
        self.first_paint
    }
}

impl<R: Read> Read for PaintWatcher<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.log.read(buffer)?;
        let piece = &buffer[..length];
        let may_paint = self.detector != PaintDetector::Text || piece.contains(&ESCAPE);
        if self.first_paint.is_none() && may_paint {
            let found = piece.iter().position(|&byte| self.detector.completes(byte));
            self.first_paint = found.map(|index| self.bytes_read + index as u64);
        }
        self.bytes_read += length as u64;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paints(output: &str) -> bool {
        let mut watcher = PaintWatcher::new(output.as_bytes());
        while watcher.read(&mut [0; 2]).unwrap() > 0 {}
        watcher.first_paint().is_some()
    }

    #[test]
    fn colours_and_line_editing_are_not_painting() {
        assert!(!paints("\x1b[?2004h\x1b[1;31mH\x1b[0m\x1b[K\x1b[3D[H"));
        assert!(paints("a\x1b[H"));
        assert!(paints("\x1b[12;40H"));
        assert!(paints("\x1b[?1049h"));
    }
}
