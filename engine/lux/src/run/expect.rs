//! The waits for output, and the patterns that are tried during them.

use std::ops::Range;
use std::time::Duration;

use relux_model::log::{Step, Text};
use relux_model::verdict::FailureKind;
use relux_terminal::Buffer;
use tokio::time::{Instant, sleep, sleep_until};

use super::shell::State;
use super::{Case, Flow, Halt, Pending};
use crate::bytes;
use crate::pattern::{self, Group, Lookout, Pattern};
use crate::syntax::{Expect, Watch};

/// A wait longer than this is shown as progress.
const NOTICEABLE: Duration = Duration::from_millis(200);

/// A pattern that has to search all the output each time pauses for this many times as long as that took, so that a
/// flood does not wait for it.
const PAUSE_PER_SEARCH: u32 = 4;
const SLOW_SEARCH: Duration = Duration::from_millis(1);

enum Wanted {
    One(Lookout),
    All(Group),
    /// With the pattern of the status, for messages.
    Exit(Pattern),
}

impl Wanted {
    fn pattern(&self) -> &Pattern {
        match self {
            Self::One(lookout) => &lookout.pattern,
            Self::All(group) => group.pattern(),
            Self::Exit(pattern) => pattern,
        }
    }

    fn find(&mut self, output: &Buffer) -> pattern::Result<Option<Range<u64>>> {
        match self {
            Self::One(lookout) => lookout.check(output, u64::MAX),
            Self::All(group) => group.find(output),
            Self::Exit(_) => Ok(None),
        }
    }
}

impl Case<'_> {
    fn checked<T>(&self, result: pattern::Result<T>) -> Flow<T> {
        result.map_err(|why| self.fail(why))
    }

    pub(super) async fn expect(&mut self, kind: Expect, text: &str) -> Flow {
        self.shell()?;
        let pattern = self.checked(match kind {
            Expect::Verbatim => Pattern::literal(text),
            Expect::Template => Pattern::literal(&self.expand(text)?),
            _ => Pattern::regex(&self.expand(text)?),
        })?;
        let collects = matches!(kind, Expect::Unordered | Expect::Adjacent);
        let Some(mut pending) = self.pending.take() else {
            self.pending = collects.then(|| Pending {
                kind,
                patterns: vec![pattern.clone()],
                first: self.here.clone(),
            });
            return if collects {
                Ok(())
            } else {
                self.await_match(Wanted::One(Lookout::new(pattern))).await
            };
        };
        pending.patterns.push(pattern);
        if kind == pending.kind {
            self.pending = Some(pending);
            return Ok(());
        } else if kind != Expect::Regex {
            return Err(self.fail(
                "Illegal syntax: ?+ or ?++ patterns go on with the same operator, and end with a ?"
                    .to_owned(),
            ));
        }
        let group = self.checked(Group::new(
            pending.patterns,
            pending.kind == Expect::Adjacent,
        ))?;
        let closing = std::mem::replace(&mut self.here, pending.first);
        let ending = self.await_match(Wanted::All(group)).await;
        self.here = closing;
        ending
    }

    /// `shown` is what a failure says was expected.
    pub(super) async fn await_regex(&mut self, regex: &str, shown: &str) -> Flow {
        let mut pattern = self.checked(Pattern::regex(regex))?;
        pattern.text = shown.to_owned();
        self.await_match(Wanted::One(Lookout::new(pattern))).await
    }

    async fn await_match(&mut self, mut wanted: Wanted) -> Flow {
        let (index, began) = (self.shell()?, Instant::now());
        let Some(found) = self.wait(index, &mut wanted).await? else {
            return Ok(());
        };
        let (waited, pattern) = (began.elapsed(), wanted.pattern());
        self.check_watches(
            index,
            if self.shells[index].watches_matches {
                found.end
            } else {
                found.start
            },
            Some(pattern),
        )?;

        let shell = &self.shells[index];
        let groups = match wanted {
            Wanted::One(_) => {
                self.checked(pattern.groups(&shell.terminal.output(), found.clone()))?
            }
            _ => Vec::new(),
        };
        let text = |range| {
            shell
                .terminal
                .output()
                .read(range)
                .map(|it| bytes::to_text(&it))
        };
        let captures = groups
            .into_iter()
            .skip(1)
            .map(|group| group.map(text).transpose());
        self.captures = captures.collect::<Result<_, _>>()?;
        shell.terminal.consume(found.end);
        // The log counts groups from the whole match, which the output shows.
        let all = [&None]
            .into_iter()
            .chain(&self.captures)
            .filter(|_| !self.captures.is_empty());
        self.record(Step::Match {
            shell: shell.id,
            pattern: Text(&pattern.text),
            regex: pattern.is_regex,
            start: found.start,
            end: found.end,
            waited_us: waited.as_micros() as u64,
            timeout_ms: self.timeout_ms(index),
            captures: all
                .map(|capture| Text(capture.as_deref().unwrap_or("")))
                .collect(),
        });
        self.shells[index].lines_unanswered = 0;
        self.warn_if_risky("timer", waited, self.scaled(self.shells[index].timeout));
        Ok(())
    }

    /// Returns the match, or `None` once an exit that was wanted has come.
    async fn wait(&mut self, index: usize, wanted: &mut Wanted) -> Flow<Option<Range<u64>>> {
        let (began, limit) = (
            Instant::now(),
            relux_engine::scale(self.scaled(self.shells[index].timeout), 1.0),
        );
        let poll = Duration::from_millis(self.script.settings.number("poll_timeout").unwrap_or(0));
        let mut report_at = Some(began + NOTICEABLE);
        loop {
            let terminal = &self.shells[index].terminal;
            let has_exited = terminal.exit().is_some();
            if has_exited {
                // A terminal holds less than two turns' worth.
                (0..2).for_each(|_| terminal.catch_up());
            }
            terminal.take_fault().map_or(Ok(()), Err)?;
            let (searched_at, length) = (Instant::now(), terminal.output().end());
            if let Some(found) = self.checked(wanted.find(&terminal.output()))? {
                return Ok(Some(found));
            }
            self.check_watches(index, u64::MAX, Some(wanted.pattern()))?;
            let missed = |case: &Self, kind, reason: String| {
                Err(case.missed(index, kind, reason, Some(wanted.pattern()), None))
            };
            if has_exited && matches!(wanted, Wanted::Exit(_)) {
                return Ok(None);
            } else if has_exited && self.note_exit(index) {
                return missed(self, FailureKind::ShellExited, "shell_exit".to_owned());
            } else if let Some(cause) = self.stop.cause() {
                return Err(self.stopped(cause, Some((index, wanted.pattern()))));
            } else if searched_at >= began + limit {
                return missed(self, FailureKind::MatchTimeout, "match_timeout".to_owned());
            } else if report_at.take_if(|at| searched_at >= *at).is_some() {
                self.report_waiting();
            }
            let shell = &self.shells[index];
            let mut patterns = shell
                .fail
                .iter()
                .chain(&shell.success)
                .map(|it| &it.pattern)
                .chain([wanted.pattern()]);
            let took = Some(searched_at.elapsed())
                .filter(|took| *took > SLOW_SEARCH && !patterns.all(Pattern::is_streaming));
            let more = async {
                if let Some(took) = took {
                    sleep(took * PAUSE_PER_SEARCH).await;
                }
                if shell.terminal.output().end() == length {
                    shell.terminal.changed().await;
                }
                if !poll.is_zero() {
                    sleep(relux_engine::scale(poll, 1.0)).await;
                }
            };
            tokio::select! {
                biased;
                () = more => {}
                Some(_) = shell.terminal.exited() => {}
                _ = self.stop.fired() => {}
                () = sleep_until(report_at.map_or(began + limit, |at| at.min(began + limit))) => {}
            }
        }
    }

    fn report_waiting(&self) {
        let (source, line) = (&self.here.file.source, self.here.at.line.max(1));
        (self.attempt.report_waiting)(format!(
            "{}: {}",
            self.shell_name(),
            source.line_text(line).trim()
        ));
    }

    pub(super) async fn pause(&self, length: Duration) -> Flow {
        if length >= NOTICEABLE {
            self.report_waiting();
        }
        tokio::select! {
            () = sleep(relux_engine::scale(length, 1.0)) => Ok(()),
            _ = self.stop.fired() => self.check_stop(),
        }
    }

    pub(super) async fn flush(&mut self) -> Flow {
        let index = self.shell()?;
        self.pause(Duration::from_millis(
            self.script.settings.number("flush_timeout").unwrap_or(0),
        ))
        .await?;
        self.shells[index].terminal.catch_up();
        self.check_watches(index, u64::MAX, None)?;
        let shell = &mut self.shells[index];
        let (id, end) = (shell.id, shell.terminal.output().end());
        shell.terminal.consume(end);
        self.record(Step::Discard { shell: id, end });
        Ok(())
    }

    pub(super) async fn end_shell(&mut self, status: &str) -> Flow {
        let index = self.shell()?;
        let mut pattern = self.checked(Pattern::regex(&format!(
            "^endshell: exit_status=(?:{status})$"
        )))?;
        pattern.text = format!("^endshell: exit_status={status}$");
        self.wait(index, &mut Wanted::Exit(pattern.clone())).await?;
        let shell = &mut self.shells[index];
        shell.state = State::Ended;
        let (id, actual) = (
            shell.id,
            format!("endshell: exit_status={}", shell.exit_status().unwrap_or(1)),
        );
        if !pattern.is_in(&actual) {
            return Err(self.missed(
                index,
                FailureKind::ShellExited,
                actual.clone(),
                Some(&pattern),
                Some(actual),
            ));
        }
        self.captures.clear();
        self.record(Step::Assert {
            value: Text(&actual),
            pattern: Text(&pattern.text),
            regex: true,
            captures: Vec::new(),
        });
        self.record(Step::Close { shell: id });
        Ok(())
    }

    pub(super) fn set_watch(&mut self, which: Watch, text: &str) -> Flow {
        let index = self.shell()?;
        let lookout = self
            .checked((!text.is_empty()).then(|| Pattern::regex(text)).transpose())?
            .map(Lookout::new);
        match which {
            Watch::Fail => {
                let pattern = lookout.as_ref().map(|_| Text(text));
                self.record(Step::FailPattern {
                    shell: self.shells[index].id,
                    pattern,
                    regex: true,
                });
                self.shells[index].fail = lookout;
            }
            Watch::Success => self.shells[index].success = lookout,
            Watch::Break => {
                let Some(breaks) = self.loops.last_mut() else {
                    return Err(
                        self.fail("The command must be executed in context of a loop".to_owned())
                    );
                };
                breaks.retain(|(shell, _)| *shell != index);
                breaks.extend(lookout.map(|lookout| (index, lookout)));
            }
        }
        Ok(())
    }

    /// Tries the shell's fail, success and break patterns, in that order, on its unread output before `end`.
    pub(super) fn check_watches(
        &mut self,
        index: usize,
        end: u64,
        expected: Option<&Pattern>,
    ) -> Flow {
        let (shell, loops) = (
            &mut self.shells[index],
            self.loops.iter_mut().enumerate().rev(),
        );
        let breaks = loops.flat_map(|(depth, all)| {
            all.iter_mut()
                .filter(|it| it.0 == index)
                .map(move |it| (Watch::Break, depth, &mut it.1))
        });
        let own = [
            (Watch::Fail, &mut shell.fail),
            (Watch::Success, &mut shell.success),
        ];
        let mut all = own
            .into_iter()
            .filter_map(|(which, lookout)| Some((which, 0, lookout.as_mut()?)))
            .chain(breaks);
        let hit = all.find_map(|(which, depth, lookout)| {
            let found = lookout.check(&shell.terminal.output(), end).transpose()?;
            Some(found.map(|found| (which, depth, lookout.pattern.text.clone(), found)))
        });
        drop(all);
        let Some((which, depth, pattern, found)) = self.checked(hit.transpose())? else {
            return Ok(());
        };
        let shell = &self.shells[index];
        if which == Watch::Fail {
            let text = bytes::to_text(
                &shell
                    .terminal
                    .output()
                    .read(found.start..found.end.min(found.start + 1024))?,
            );
            let reason = format!("fail pattern matched \"{text}\"");
            return Err(self
                .missed(
                    index,
                    FailureKind::FailPatternMatched,
                    reason,
                    expected,
                    None,
                )
                .with_hit(pattern, text));
        }
        shell.terminal.consume(found.end);
        let (start, end, pattern) = (found.start, found.end, Text(&pattern));
        self.record(Step::Match {
            shell: shell.id,
            pattern,
            regex: true,
            start,
            end,
            waited_us: 0,
            timeout_ms: 0,
            captures: Vec::new(),
        });
        Err(if which == Watch::Success {
            Halt::Succeeded
        } else {
            Halt::Break(depth)
        })
    }
}
