//! The fail, success and break patterns: setting them, and trying them on unread output.

use std::ops::Range;

use relux_model::log::{Step, Text};

use super::shell::ShellIndex;
use super::{Flow, Halt, Interpreter};
use crate::bytes;
use crate::pattern::{Pattern, PatternError, PatternWatch};
use crate::syntax::WatchKind;

/// The most of a fail pattern's match that a failure repeats, in bytes.
const MAX_MATCHED: u64 = 1024;

/// Which output a shell's watched patterns see when a match succeeds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PatternMode {
    /// What the match skips, and what it covers.
    All,
    /// Only what the match skips.
    Skip,
}

impl PatternMode {
    pub fn named(name: &str) -> Option<Self> {
        [Self::All, Self::Skip]
            .into_iter()
            .find(|mode| mode.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::All => "all",
            Self::Skip => "skip",
        }
    }
}

/// A pattern that ends a loop when it matches in one shell's output.
pub(super) struct BreakPattern {
    pub shell: ShellIndex,
    pub watch: PatternWatch,
}

/// A match of a watched pattern.
struct Hit {
    effect: HitEffect,
    pattern: String,
    found: Range<u64>,
}

/// What a [`Hit`] does to the script.
enum HitEffect {
    Fail,
    Succeed,
    /// It ends the loop at this depth.
    Break(usize),
}

impl Interpreter<'_> {
    /// Runs `-pattern`, `+pattern` or `@pattern`. An empty pattern clears the one that is set.
    pub(super) fn set_watch(&mut self, kind: WatchKind, text: &str) -> Flow {
        let shell = self.active_shell()?;
        let mut watch = None;
        if !text.is_empty() {
            watch = Some(PatternWatch::new(self.or_fail(Pattern::regex(text))?));
        }

        match kind {
            WatchKind::Fail => {
                self.record(Step::FailPattern {
                    shell: self.shells[shell].id,
                    pattern: watch.is_some().then_some(Text(text)),
                    regex: true,
                });
                self.shells[shell].fail_pattern = watch;
            }
            WatchKind::Success => self.shells[shell].success_pattern = watch,
            WatchKind::Break => {
                let Some(breaks) = self.loops.last_mut() else {
                    let reason = "The command must be executed in context of a loop";
                    return Err(self.fail(reason.to_owned()));
                };
                breaks.retain(|earlier| earlier.shell != shell);
                if let Some(watch) = watch {
                    breaks.push(BreakPattern { shell, watch });
                }
            }
        }
        Ok(())
    }

    /// Runs `[pattern_mode mode]`.
    pub(super) fn set_pattern_mode(&mut self, name: Option<&str>) -> Flow {
        let shell = self.active_shell()?;
        let default = self.script.settings.text("pattern_mode");
        let name = self.expand(name.unwrap_or(default))?;
        let Some(mode) = PatternMode::named(&name) else {
            return Err(self.fail(format!(
                "Bad pattern_mode: '{name}' is neither all nor skip"
            )));
        };
        self.shells[shell].pattern_mode = mode;
        Ok(())
    }

    /// Halts if one of a shell's watched patterns matches its unread output before `end`.
    /// `expected` is what the script is waiting for, if anything.
    pub(super) fn check_watches(
        &mut self,
        index: ShellIndex,
        end: u64,
        expected: Option<&Pattern>,
    ) -> Flow {
        let searched = self.first_hit(index, end);
        let Some(Hit {
            effect,
            pattern,
            found,
        }) = self.or_fail(searched)?
        else {
            return Ok(());
        };

        let shell = &self.shells[index];
        let halt = match effect {
            HitEffect::Fail => {
                let shown = found.start..found.end.min(found.start + MAX_MATCHED);
                let matched = bytes::to_text(&shell.terminal.output().read(shown)?);
                return Err(self.fail_on_pattern(index, pattern, matched, expected));
            }
            HitEffect::Succeed => Halt::Succeeded,
            HitEffect::Break(depth) => Halt::Break(depth),
        };
        shell.terminal.consume(found.end);
        self.record(Step::Match {
            shell: shell.id,
            pattern: Text(&pattern),
            regex: true,
            start: found.start,
            end: found.end,
            waited_us: 0,
            timeout_ms: 0,
            captures: Vec::new(),
        });
        Err(halt)
    }

    /// Tries a shell's fail pattern, its success pattern, and then its break patterns from the
    /// innermost loop outwards.
    fn first_hit(&mut self, index: ShellIndex, end: u64) -> Result<Option<Hit>, PatternError> {
        let shell = &mut self.shells[index];
        let terminal = &shell.terminal;
        let try_watch = |watch: &mut PatternWatch, effect| -> Result<_, PatternError> {
            let Some(found) = watch.check(&terminal.output(), end)? else {
                return Ok(None);
            };
            let pattern = watch.pattern.text.clone();
            Ok(Some(Hit {
                effect,
                pattern,
                found,
            }))
        };

        if let Some(watch) = &mut shell.fail_pattern
            && let Some(hit) = try_watch(watch, HitEffect::Fail)?
        {
            return Ok(Some(hit));
        }
        if let Some(watch) = &mut shell.success_pattern
            && let Some(hit) = try_watch(watch, HitEffect::Succeed)?
        {
            return Ok(Some(hit));
        }
        for (depth, breaks) in self.loops.iter_mut().enumerate().rev() {
            for pattern in breaks.iter_mut().filter(|pattern| pattern.shell == index) {
                if let Some(hit) = try_watch(&mut pattern.watch, HitEffect::Break(depth))? {
                    return Ok(Some(hit));
                }
            }
        }
        Ok(None)
    }
}
