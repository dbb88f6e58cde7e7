//! Waiting for patterns in a shell's output.

use std::ops::Range;
use std::time::Duration;

use relux_engine::manifest::HumanDuration;
use relux_engine::{Span, clock};
use relux_model::log::{Step, Text, clip};
use relux_terminal::{Buffer, CaptureError, Pattern as CompiledPattern, Search};

use super::frame::{Frame, Wait};
use super::halt::{Flow, Halt};
use crate::syntax::ast::Timeout;

/// A match that uses more of its timeout than this is likely to fail on a slower day.
const RISKY_SHARE: f64 = 0.85;

/// The most of its pattern that the warning about such a match shows.
const MAX_SHOWN_PATTERN: usize = 200;

/// How long after a terminal's end its shell's exit status may take to arrive.
const EXIT_STATUS_TIMEOUT: Duration = Duration::from_millis(500);

impl Frame<'_> {
    /// Waits for each pattern, and returns where it first occurs. One whose place is `None` did not
    /// occur by the deadline, or by the end of the output.
    pub(super) async fn await_patterns(
        &self,
        wait: &mut Wait,
        patterns: &[CompiledPattern],
    ) -> Flow<Vec<Option<Range<u64>>>> {
        let terminal = &self.active_shell(wait.at)?.terminal;
        let mut searches: Vec<Search> = patterns
            .iter()
            .map(|pattern| Search::new(pattern.clone(), &terminal.output()))
            .collect();
        let mut places = vec![None; patterns.len()];
        let mut is_out_of_time = false;

        loop {
            if let Some(fault) = terminal.take_fault() {
                return Err(Halt::host(fault));
            }
            self.check_fail_pattern_as_read(wait.at)?;
            for (search, place) in searches.iter_mut().zip(&mut places) {
                if place.is_none() {
                    *place = find_settled(search, &terminal.output())?;
                }
            }

            if is_out_of_time || !places.contains(&None) {
                return Ok(places);
            }
            if terminal.has_ended() {
                let mut for_status = Wait::new(wait.at, EXIT_STATUS_TIMEOUT);
                self.wait(&mut for_status, terminal.exited()).await?;
                return Ok(places);
            }
            if self.wait(wait, terminal.changed()).await?.is_none() {
                // On a busy host we may be the late one, and what the program wrote in time still
                // counts.
                terminal.catch_up();
                is_out_of_time = true;
            }
        }
    }

    /// As [`Self::await_patterns`], for one pattern.
    pub(super) async fn await_pattern(
        &self,
        wait: &mut Wait,
        pattern: &CompiledPattern,
    ) -> Flow<Option<Range<u64>>> {
        let patterns = std::slice::from_ref(pattern);
        let mut places = self.await_patterns(wait, patterns).await?;
        Ok(places.pop().flatten())
    }

    /// The allowance of a match: its own `timeout`, or else the shell's.
    pub(super) fn match_wait(&self, at: Span, timeout: Option<Timeout>) -> Flow<Wait> {
        let shell = self.active_shell(at)?;
        let limit = match timeout {
            Some(timeout) => self.interpreter.duration(timeout),
            None => shell.settings.borrow().timeout,
        };
        Ok(Wait::new(at, limit))
    }

    /// Runs a match statement. It returns the matched text, and sets the captures after a regex.
    pub(super) async fn match_one(
        &self,
        at: Span,
        pattern: CompiledPattern,
        timeout: Option<Timeout>,
    ) -> Flow<String> {
        let groups = self.expect(at, &pattern, timeout).await?;
        if pattern.is_regex() {
            Ok(self.set_captures(groups))
        } else {
            Ok(pattern.source().to_owned())
        }
    }

    /// Waits for a pattern, consumes the output through it, and returns a regex's groups.
    pub(super) async fn expect(
        &self,
        at: Span,
        pattern: &CompiledPattern,
        timeout: Option<Timeout>,
    ) -> Flow<Vec<String>> {
        let terminal = &self.active_shell(at)?.terminal;
        let mut wait = self.match_wait(at, timeout)?;
        let Some(place) = self.await_pattern(&mut wait, pattern).await? else {
            return Err(self.not_found(&wait, pattern));
        };

        let groups = if pattern.is_regex() {
            let groups = pattern.captures(&terminal.output(), place.clone());
            groups.map_err(|error| self.cannot_capture(at, error))?
        } else {
            Vec::new()
        };
        self.record_match(&wait, pattern, &place, &groups)?;
        terminal.consume(place.end);
        Ok(groups)
    }

    fn cannot_capture(&self, at: Span, error: CaptureError) -> Halt {
        match error {
            CaptureError::TooLong => {
                self.runtime_error(at, &format!("{error}; match only where it ends"))
            }
            CaptureError::Buffer(_) | CaptureError::NotFoundAgain => Halt::host(error),
        }
    }

    /// Runs a multimatch: waits for every pattern, and consumes the output through the furthest.
    pub(super) async fn match_all(
        &self,
        at: Span,
        patterns: &[CompiledPattern],
        timeout: Option<Timeout>,
    ) -> Flow<()> {
        let terminal = &self.active_shell(at)?.terminal;
        let mut wait = self.match_wait(at, timeout)?;
        let places = self.await_patterns(&mut wait, patterns).await?;
        if places.contains(&None) {
            return Err(self.not_all_found(&wait, patterns, &places));
        }

        for (pattern, place) in patterns.iter().zip(places.iter().flatten()) {
            self.record_match(&wait, pattern, place, &[])?;
            terminal.consume(place.end);
        }
        Ok(())
    }

    /// Writes a match to the log, and warns if it came close to its timeout.
    pub(super) fn record_match(
        &self,
        wait: &Wait,
        pattern: &CompiledPattern,
        place: &Range<u64>,
        groups: &[String],
    ) -> Flow<()> {
        let waited = clock::now() - wait.began;
        let shell = self.active_shell(wait.at)?;
        let step = Step::Match {
            shell: self.log_id(shell),
            pattern: Text(pattern.source()),
            regex: pattern.is_regex(),
            start: place.start,
            end: place.end,
            waited_us: waited.as_micros() as u64,
            timeout_ms: wait.limit.as_millis() as u64,
            captures: groups.iter().map(|group| Text(group)).collect(),
        };
        self.record(wait.at, step);
        self.note_match(wait.at, shell, pattern, place);

        let share = waited.as_secs_f64() / wait.limit.as_secs_f64();
        if share > RISKY_SHARE && share.is_finite() {
            let pattern = clip(pattern.source(), MAX_SHOWN_PATTERN);
            let percent = (share * 100.0).min(100.0);
            let limit = HumanDuration(wait.limit);
            let message = format!(
                "risky timer: the match for `{pattern}` used {percent:.0}% of its {limit} timeout"
            );
            self.warn(wait.at, message);
        }
        Ok(())
    }
}

/// The next occurrence, unless it rests on a `$` at the end of a line that is still arriving.
fn find_settled(search: &mut Search, output: &Buffer) -> Flow<Option<Range<u64>>> {
    let Some(place) = search.find(output).map_err(Halt::host)? else {
        return Ok(None);
    };
    let ends_in_open_line = place.end == output.end() && !output.ends_with_line_feed();
    if ends_in_open_line && wants_whole_line(search.pattern()) {
        return Ok(None);
    }
    Ok(Some(place))
}

/// Whether a pattern is a regex that ends in an unescaped `$`. Such a pattern does not match a line
/// that is still arriving.
pub(super) fn wants_whole_line(pattern: &CompiledPattern) -> bool {
    let Some(before) = pattern.source().strip_suffix('$') else {
        return false;
    };
    let backslashes = before.len() - before.trim_end_matches('\\').len();
    pattern.is_regex() && backslashes.is_multiple_of(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unescaped_dollar_of_a_regex_waits_for_the_line_to_end() {
        let waits = |regex| wants_whole_line(&CompiledPattern::regex(regex).unwrap());
        assert!(waits("^a$"));
        assert!(waits(r"a\\$"));
        assert!(!waits(r"a\$"));
        assert!(!wants_whole_line(&CompiledPattern::literal("a$")));
    }
}
