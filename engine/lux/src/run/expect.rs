//! The statements that wait for output.

use std::mem;
use std::ops::Range;
use std::time::Duration;

use relux_model::log::{Step, Text};
use relux_model::verdict::FailureKind;
use relux_terminal::{Buffer, Terminal};
use tokio::time::{Instant, sleep, sleep_until};

use super::shell::{ShellIndex, ShellState};
use super::watches::PatternMode;
use super::{Flow, Interpreter, Position, capped};
use crate::bytes;
use crate::pattern::{Gaps, Pattern, PatternError, PatternGroup, PatternWatch};
use crate::syntax::ExpectKind;

/// A wait longer than this is shown as progress.
const NOTICEABLE_WAIT: Duration = Duration::from_millis(200);

/// A pattern that has to search all the output each time pauses for this many times as long as the
/// search took, so that a flood does not wait for it.
const PAUSE_PER_SEARCH: u32 = 4;

/// A search that is quicker than this earns no pause.
const SLOW_SEARCH: Duration = Duration::from_millis(1);

/// `?+` or `?++` patterns that wait for the `?` which closes their group.
pub(super) struct OpenGroup<'a> {
    kind: ExpectKind,
    patterns: Vec<Pattern>,
    /// Where the first pattern was, which is where the group fails.
    pub first: Position<'a>,
}

/// What a wait is for.
enum Wanted {
    /// A match of one pattern.
    One(PatternWatch),
    /// A match of each pattern of a group.
    All(PatternGroup),
    /// The shell's exit. The pattern is that of the status, for messages.
    Exit(Pattern),
}

impl Wanted {
    fn pattern(&self) -> &Pattern {
        match self {
            Self::One(watch) => &watch.pattern,
            Self::All(group) => group.pattern(),
            Self::Exit(pattern) => pattern,
        }
    }

    fn find(&mut self, output: &Buffer) -> Result<Option<Range<u64>>, PatternError> {
        match self {
            Self::One(watch) => watch.check(output, u64::MAX),
            Self::All(group) => group.find(output),
            Self::Exit(_) => Ok(None),
        }
    }

    /// Fails if the last search has found nothing only because it gave up.
    fn check_searched(&self) -> Result<(), PatternError> {
        match self {
            Self::All(group) => group.check_searched(),
            Self::One(_) | Self::Exit(_) => Ok(()),
        }
    }
}

impl<'a> Interpreter<'a> {
    /// Runs `?pattern` or one of its like.
    pub(super) async fn expect(&mut self, kind: ExpectKind, text: &str) -> Flow {
        self.active_shell()?;
        let compiled = match kind {
            ExpectKind::Verbatim => Pattern::literal(text),
            ExpectKind::Template => Pattern::literal(&self.expand(text)?),
            _ => Pattern::regex(&self.expand(text)?),
        };
        let pattern = self.or_fail(compiled)?;

        let mut group = match self.open_group.take() {
            Some(group) => group,
            None if kind.collects() => OpenGroup {
                kind,
                patterns: Vec::new(),
                first: self.here.clone(),
            },
            None => {
                return self
                    .await_match(Wanted::One(PatternWatch::new(pattern)))
                    .await;
            }
        };
        group.patterns.push(pattern);
        if kind == group.kind {
            self.open_group = Some(group);
            Ok(())
        } else if kind == ExpectKind::Regex {
            self.await_group(group).await
        } else {
            let reason =
                "Illegal syntax: ?+ or ?++ patterns go on with the same operator, and end with a ?";
            Err(self.fail(reason.to_owned()))
        }
    }

    async fn await_group(&mut self, group: OpenGroup<'a>) -> Flow {
        let gaps = match group.kind {
            ExpectKind::Adjacent => Gaps::Forbidden,
            _ => Gaps::Allowed,
        };
        let patterns = self.or_fail(PatternGroup::new(group.patterns, gaps))?;

        let closing = mem::replace(&mut self.here, group.first);
        let ending = self.await_match(Wanted::All(patterns)).await;
        self.here = closing;
        ending
    }

    /// Waits for a regex of our own. `shown` is what a failure says was expected.
    pub(super) async fn await_regex(&mut self, regex: &str, shown: &str) -> Flow {
        let mut pattern = self.or_fail(Pattern::regex(regex))?;
        pattern.text = shown.to_owned();
        self.await_match(Wanted::One(PatternWatch::new(pattern)))
            .await
    }

    /// Waits for a match in the active shell, takes its captures, and consumes up to its end.
    async fn await_match(&mut self, mut wanted: Wanted) -> Flow {
        let index = self.active_shell()?;
        let began = Instant::now();
        let Some(found) = self.wait(index, &mut wanted).await? else {
            return Ok(());
        };
        let waited = began.elapsed();

        let pattern = wanted.pattern();
        let watched_end = match self.shells[index].pattern_mode {
            PatternMode::All => found.end,
            PatternMode::Skip => found.start,
        };
        self.check_watches(index, watched_end, Some(pattern))?;

        self.captures = match wanted {
            Wanted::One(_) => self.read_captures(index, pattern, found.clone())?,
            Wanted::All(_) | Wanted::Exit(_) => Vec::new(),
        };
        self.shells[index].terminal.consume(found.end);
        self.shells[index].lines_unanswered = 0;
        self.record_match(index, pattern, found, waited);
        self.warn_if_risky("timer", waited, self.scaled(self.shells[index].timeout_ms));
        Ok(())
    }

    /// Reads the text of each group of a match, from group 1 on.
    fn read_captures(
        &self,
        index: ShellIndex,
        pattern: &Pattern,
        found: Range<u64>,
    ) -> Flow<Vec<Option<String>>> {
        let terminal = &self.shells[index].terminal;
        let groups = self.or_fail(pattern.captures(&terminal.output(), found))?;
        let mut captures = Vec::new();
        for group in groups.into_iter().skip(1) {
            captures.push(match group {
                Some(range) => Some(bytes::to_text(&terminal.output().read(range)?)),
                None => None,
            });
        }
        Ok(captures)
    }

    fn record_match(
        &self,
        index: ShellIndex,
        pattern: &Pattern,
        found: Range<u64>,
        waited: Duration,
    ) {
        let mut captures = Vec::new();
        if !self.captures.is_empty() {
            // The log counts groups from the whole match, which the output shows.
            captures.push(Text(""));
            for capture in &self.captures {
                captures.push(Text(capture.as_deref().unwrap_or("")));
            }
        }
        self.record(Step::Match {
            shell: self.shells[index].id,
            pattern: Text(&pattern.text),
            regex: pattern.is_regex,
            start: found.start,
            end: found.end,
            waited_us: waited.as_micros() as u64,
            timeout_ms: self.match_timeout(index).as_millis() as u64,
            captures,
        });
    }

    /// Searches each time that output comes. Returns the match, or `None` once an exit that was
    /// wanted has come.
    async fn wait(&mut self, index: ShellIndex, wanted: &mut Wanted) -> Flow<Option<Range<u64>>> {
        let began = Instant::now();
        let deadline = began + self.match_timeout(index);
        let poll = Duration::from_millis(self.script.settings.number("poll_timeout").unwrap_or(0));
        let mut report_at = Some(began + NOTICEABLE_WAIT);
        loop {
            let terminal = &self.shells[index].terminal;
            let has_exited = terminal.exit().is_some();
            if has_exited {
                // A terminal holds less than two turns' worth.
                terminal.catch_up();
                terminal.catch_up();
            }
            if let Some(fault) = terminal.take_fault() {
                return Err(fault.into());
            }

            let searched_at = Instant::now();
            let searched_length = terminal.output().end();
            if let Some(found) = self.or_fail(wanted.find(&terminal.output()))? {
                return Ok(Some(found));
            }
            let pattern = wanted.pattern();
            self.check_watches(index, u64::MAX, Some(pattern))?;

            if has_exited && matches!(wanted, Wanted::Exit(_)) {
                return Ok(None);
            }
            if has_exited && self.note_premature_exit(index) {
                return Err(self.fail_wait(index, FailureKind::ShellExited, "shell_exit", pattern));
            }
            if let Some(cause) = self.stop.cause() {
                return Err(self.stop_wait(cause, index, pattern));
            }
            if searched_at >= deadline {
                self.or_fail(wanted.check_searched())?;
                let kind = FailureKind::MatchTimeout;
                return Err(self.fail_wait(index, kind, "match_timeout", pattern));
            }
            if report_at.is_some_and(|at| searched_at >= at) {
                report_at = None;
                self.report_waiting();
            }

            let back_off = self.back_off(index, pattern, searched_at.elapsed());
            let wake_at = report_at.map_or(deadline, |at| at.min(deadline));
            let terminal = &self.shells[index].terminal;
            tokio::select! {
                biased;
                () = more_output(terminal, searched_length, back_off, poll) => {}
                Some(_) = terminal.exited() => {}
                _ = self.stop.fired() => {}
                () = sleep_until(wake_at) => {}
            }
        }
    }

    /// The pause after a search that `took` this long, if it was slow and will be so again.
    fn back_off(&self, index: ShellIndex, wanted: &Pattern, took: Duration) -> Option<Duration> {
        if took <= SLOW_SEARCH {
            return None;
        }
        let shell = &self.shells[index];
        let mut watches = shell.fail_pattern.iter().chain(&shell.success_pattern);
        let all_stream = wanted.is_streaming() && watches.all(|watch| watch.pattern.is_streaming());
        (!all_stream).then(|| took * PAUSE_PER_SEARCH)
    }

    /// Tells those who follow the run which statement the script is waiting at.
    fn report_waiting(&self) {
        let line = self.here.file.source.line_text(self.here.at.line.max(1));
        (self.attempt.report_waiting)(format!("{}: {}", self.shell_name(), line.trim()));
    }

    /// Waits for a time, unless the script is stopped first.
    pub(super) async fn pause(&self, length: Duration) -> Flow {
        if length >= NOTICEABLE_WAIT {
            self.report_waiting();
        }
        tokio::select! {
            () = sleep(capped(length)) => Ok(()),
            _ = self.stop.fired() => self.check_stop(),
        }
    }

    /// Runs a bare `?`, which discards the unread output.
    pub(super) async fn flush(&mut self) -> Flow {
        let index = self.active_shell()?;
        let ms = self.script.settings.number("flush_timeout").unwrap_or(0);
        self.pause(Duration::from_millis(ms)).await?;
        self.shells[index].terminal.catch_up();
        self.check_watches(index, u64::MAX, None)?;

        let shell = &self.shells[index];
        let end = shell.terminal.output().end();
        shell.terminal.consume(end);
        self.record(Step::Discard {
            shell: shell.id,
            end,
        });
        Ok(())
    }

    /// Runs `[endshell status]`: waits for the exit, and matches its status.
    pub(super) async fn end_shell(&mut self, status: &str) -> Flow {
        let index = self.active_shell()?;
        let regex = format!("^endshell: exit_status=(?:{status})$");
        let mut pattern = self.or_fail(Pattern::regex(&regex))?;
        pattern.text = format!("^endshell: exit_status={status}$");
        self.wait(index, &mut Wanted::Exit(pattern.clone())).await?;
        self.shells[index].state = ShellState::Ended;

        let shell = &self.shells[index];
        let actual = format!("endshell: exit_status={}", shell.exit_status().unwrap_or(1));
        if !self.or_fail(pattern.is_in(&actual))? {
            return Err(self.fail_exit_status(index, &pattern, actual));
        }
        self.captures.clear();
        self.record(Step::Assert {
            value: Text(&actual),
            pattern: Text(&pattern.text),
            regex: true,
            captures: Vec::new(),
        });
        self.record(Step::Close { shell: shell.id });
        Ok(())
    }
}

/// Waits until the output may be longer than `searched_length`. It pauses for `back_off` before
/// that, and for `poll` afterwards.
async fn more_output(
    terminal: &Terminal,
    searched_length: u64,
    back_off: Option<Duration>,
    poll: Duration,
) {
    if let Some(pause) = back_off {
        sleep(pause).await;
    }
    if terminal.output().end() == searched_length {
        terminal.changed().await;
    }
    if !poll.is_zero() {
        sleep(capped(poll)).await;
    }
}
