//! Fail patterns: output that fails a test as soon as it is seen.
//!
//! By default a shell's pattern is looked for only while a statement runs in that shell. With
//! `fail_patterns = "always"` a task watches each shell, and interrupts the test through an
//! [`Alarm`].
//!
//! A terminal is read by a task that runs only while the test waits. So a look that follows no wait
//! must first read what has arrived.

use std::cell::RefCell;
use std::rc::Rc;

use relux_engine::Span;
use relux_engine::manifest::Lint;
use relux_model::log::{Step, Text, clip};
use relux_terminal::{Pattern as CompiledPattern, Watch};
use tokio::sync::watch;

use super::frame::Frame;
use super::halt::{Flow, HostError};
use super::owners::OwnerState;
use super::shell::OpenShell;
use super::traps::Trap;

/// The most bytes of the matched text that a hit keeps.
const MAX_MATCHED: u64 = 4096;

/// The most bytes of output that a hit keeps from before the end of the match, and from after it.
const CONTEXT_BEFORE: u64 = 2048;
const CONTEXT_AFTER: u64 = 200;

/// The most of a pattern, and of the text that it matched, that a warning shows.
const MAX_SHOWN: usize = 200;

const IDLE_HIT_CURE: &str =
    "set `fail_patterns = \"always\"` under `[run]` to make it fail the test";

/// An occurrence of a fail pattern.
#[derive(Debug, Clone)]
pub(super) struct FailPatternHit {
    /// The name of the shell that printed it.
    pub shell_name: String,
    /// The pattern.
    pub pattern: String,
    /// The text that matched.
    pub text: String,
    /// The output up to the end of its line.
    pub context: String,
}

/// The present test's first hit in any shell, with `fail_patterns = "always"`. Output that cannot
/// be searched may hold a hit, so that fault raises the alarm too.
#[derive(Clone, Default)]
pub(super) struct Alarm(watch::Sender<Option<Result<FailPatternHit, HostError>>>);

impl Alarm {
    /// Forgets any hit, for a new test.
    pub fn clear(&self) {
        self.0.send_replace(None);
    }

    /// Ends once there is a hit.
    pub async fn raised(&self) {
        // This fails only when no sender is left, and `self` is one.
        let _ = self.0.subscribe().wait_for(Option::is_some).await;
    }

    /// Raises the alarm unless a `search` has found its output clean, and returns whether it has.
    /// Only the first cause is kept.
    fn raise_unless_clean(&self, search: Result<Option<FailPatternHit>, HostError>) -> bool {
        let Some(cause) = search.transpose() else {
            return false;
        };
        if self.0.borrow().is_none() {
            self.0.send_replace(Some(cause));
        }
        true
    }

    fn hit(&self) -> Result<Option<FailPatternHit>, HostError> {
        self.0.borrow().clone().transpose()
    }
}

impl OpenShell {
    /// Looks for the fail pattern in the output that has been read.
    fn find_hit(&self) -> Result<Option<FailPatternHit>, HostError> {
        let Some(watch) = self.settings.borrow().fail_pattern.clone() else {
            return Ok(None);
        };
        let mut watch = watch.borrow_mut();
        let output = self.terminal.output();
        let Some(found) = watch.check(&output).map_err(HostError::system)? else {
            return Ok(None);
        };

        let read = |range| output.text(range).map_err(HostError::system);
        let text = read(found.start..found.end.min(found.start + MAX_MATCHED))?;
        let before = read(found.end.saturating_sub(CONTEXT_BEFORE)..found.end)?;
        let after = read(found.end..found.end + CONTEXT_AFTER)?;
        Ok(Some(FailPatternHit {
            shell_name: self.name.clone(),
            pattern: watch.pattern().source().to_owned(),
            text,
            context: before + after.lines().next().unwrap_or(""),
        }))
    }

    /// Raises the alarm if the fail pattern has hit or may have, and returns whether it has.
    fn raise_if_hit(&self, alarm: &Alarm) -> bool {
        let is_raised = alarm.raise_unless_clean(self.find_hit());
        if is_raised {
            self.is_watched.set(false);
        }
        is_raised
    }

    /// Runs beside the test until the fail pattern hits or the terminal ends.
    async fn watch_for_hit(self: Rc<Self>, alarm: Alarm) {
        while !self.terminal.has_ended() {
            self.terminal.changed().await;
            if self.is_watched.get() && self.raise_if_hit(&alarm) {
                return;
            }
        }
    }
}

impl Frame<'_> {
    /// Sets or clears the active shell's fail pattern, and looks for it at once.
    pub(super) fn set_fail_pattern(&self, at: Span, pattern: Option<CompiledPattern>) -> Flow<()> {
        let shell = self.active_shell(at)?;
        let step = Step::FailPattern {
            shell: self.log_id(shell),
            pattern: pattern.as_ref().map(|pattern| Text(pattern.source())),
            regex: pattern.as_ref().is_some_and(CompiledPattern::is_regex),
        };
        self.record(at, step);

        let watch = pattern.map(|pattern| Rc::new(RefCell::new(Watch::new(pattern))));
        shell.settings.borrow_mut().fail_pattern = watch;
        shell.settings.borrow_mut().fail_pattern_at = self.place(at);
        self.check_fail_pattern(at)
    }

    /// Fails if the active shell's fail pattern is in the output that has arrived. A shell without
    /// one costs no system call.
    pub(super) fn check_fail_pattern(&self, at: Span) -> Flow<()> {
        if let Some(active) = self.active
            && active.shell.settings.borrow().fail_pattern.is_some()
        {
            active.shell.terminal.catch_up();
        }
        self.check_fail_pattern_as_read(at)
    }

    /// Fails if the active shell's fail pattern is in the output that has been read.
    pub(super) fn check_fail_pattern_as_read(&self, at: Span) -> Flow<()> {
        let Some(active) = self.active else {
            return Ok(());
        };
        let Some(mut hit) = active.shell.find_hit()? else {
            return Ok(());
        };

        active.shell.is_watched.set(false);
        hit.shell_name = active.name.to_owned();
        Err(self.fail_pattern_matched(at, &hit))
    }

    /// Fails if the alarm has been raised.
    pub(super) fn check_alarm(&self, at: Span) -> Flow<()> {
        match self.interpreter.warm.alarm.hit()? {
            Some(hit) => Err(self.fail_pattern_matched(at, &hit)),
            None => Ok(()),
        }
    }

    /// The alarm, if a hit in an idle shell is to interrupt this frame's code.
    fn idle_alarm(&self) -> Option<&Alarm> {
        let can_interrupt = self.interpreter.watches_idle_shells() && self.stop.is_some();
        can_interrupt.then_some(&self.interpreter.warm.alarm)
    }

    /// Starts the task that watches a new shell, if there is to be one.
    pub(super) fn watch_while_idle(&self, shell: &Rc<OpenShell>) {
        if let Some(alarm) = self.idle_alarm() {
            tokio::task::spawn_local(shell.clone().watch_for_hit(alarm.clone()));
        }
    }

    /// Takes a last look at every shell after a test's body. With `fail_patterns = "always"`,
    /// output that arrived during the last statement counts too.
    pub(super) fn check_idle_shells(&self, test: &OwnerState) -> Flow<()> {
        let interpreter = self.interpreter;
        if interpreter.watches_idle_shells() {
            for shell in self.all_shells(test) {
                shell.terminal.catch_up();
                shell.raise_if_hit(&interpreter.warm.alarm);
            }
        }
        self.check_alarm(self.entered_at)?;

        // The test's other shells get this look when they close.
        for instance in interpreter.warm.instances() {
            for shell in instance.state.shells.borrow().iter() {
                self.conclude_echoes(shell);
                shell.terminal.catch_up();
                self.warn_of_idle_hit(shell);
            }
        }
        Ok(())
    }

    /// The open shells of a test, of its effects, and of the warm effects.
    pub(super) fn all_shells(&self, test: &OwnerState) -> Vec<Rc<OpenShell>> {
        let mut instances = self.interpreter.instances.all();
        instances.extend(self.interpreter.warm.instances());
        let of_effects = instances.iter().map(|instance| &instance.state);

        let mut shells = Vec::new();
        for state in of_effects.chain([test]) {
            shells.extend(state.shells.borrow().iter().cloned());
        }
        shells
    }

    /// Takes a last look at a shell that is about to close.
    pub(super) fn stop_watching(&self, shell: &OpenShell) {
        if let Some(alarm) = self.idle_alarm() {
            shell.raise_if_hit(alarm);
        }
        self.conclude_echoes(shell);

        // A shell that was kept warm has had this look after each of its tests.
        if shell.after_set_up.borrow().is_none() {
            self.warn_of_idle_hit(shell);
        }
        shell.is_watched.set(false);
    }

    /// Warns of a hit of the fail pattern of `shell` that has failed nothing.
    fn warn_of_idle_hit(&self, shell: &OpenShell) {
        if !shell.is_watched.get() {
            return;
        }
        let name = &shell.name;
        match shell.find_hit() {
            Ok(None) => {}
            Ok(Some(hit)) => {
                let pattern = clip(&hit.pattern, MAX_SHOWN);
                let text = clip(&hit.text, MAX_SHOWN);
                self.note_trap(&Trap {
                    lint: Lint::IdleFailPattern,
                    place: shell.settings.borrow().fail_pattern_at,
                    problem: format!(
                        "fail pattern `{pattern}` matched {text:?} in shell `{name}` while no \
                         statement ran there"
                    ),
                    cure: IDLE_HIT_CURE,
                });
            }
            Err(error) => {
                let text = format!(
                    "cannot take a last look for the fail pattern of shell `{name}`: {error}"
                );
                self.record_unplaced(Step::Warning { text: Text(&text) });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn output_that_cannot_be_searched_interrupts_the_test_as_a_fault_of_the_host() {
        let alarm = Alarm::default();
        assert!(!alarm.raise_unless_clean(Ok(None)));
        assert!(alarm.raised().now_or_never().is_none());

        let fault = HostError::system(std::io::Error::other("the spill file is gone"));
        assert!(alarm.raise_unless_clean(Err(fault)));
        assert!(alarm.raised().now_or_never().is_some());
        assert_eq!(
            alarm.hit().unwrap_err().to_string(),
            "the spill file is gone"
        );
    }
}
