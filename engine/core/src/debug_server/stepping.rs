//! Deciding, before each statement, whether a test that is being debugged pauses.

use relux_model::attach::{Breakpoint, PausedState, StepMode};

/// What happens to the statement that a test has reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Run,
    /// The test pauses, and the debugger then says whether the statement runs.
    Pause,
    Skip,
}

/// What the debugger has last asked for.
#[derive(Default)]
pub(super) struct Stepper {
    pub mode: StepMode,
    pub breakpoints: Vec<Breakpoint>,
    /// How deep the test's stack was at its last pause.
    pub paused_depth: usize,
}

impl Stepper {
    pub fn has_quit(&self) -> bool {
        self.mode == StepMode::Quit
    }

    /// What happens to the statement at `state`.
    pub fn action_at(&self, state: &PausedState, is_cleanup: bool) -> Action {
        let hit = self
            .breakpoints
            .iter()
            .find(|breakpoint| breakpoint.spot.is_at(state));
        match &self.mode {
            StepMode::Quit => Action::Run,
            _ if hit.is_some_and(|breakpoint| breakpoint.skips) => Action::Skip,
            // A location that is never reached must not cost the cleanup.
            StepMode::Skip { until: Some(end) } if end.is_at(state) || is_cleanup => Action::Pause,
            StepMode::Skip { until: Some(_) } => Action::Skip,
            StepMode::Skip { until: None } | StepMode::Next => Action::Pause,
            StepMode::Continue | StepMode::Over if hit.is_some() => Action::Pause,
            StepMode::Over if state.stack.len() <= self.paused_depth => Action::Pause,
            StepMode::Continue | StepMode::Over => Action::Run,
        }
    }
}

#[cfg(test)]
mod tests {
    use relux_model::attach::BreakpointLocation;
    use relux_model::diagnostic::Location;

    use super::*;

    fn line(line: usize) -> BreakpointLocation {
        BreakpointLocation {
            file: None,
            line,
            callers: Vec::new(),
        }
    }

    /// The actions at lines 1 to 3, with a breakpoint on line 2 and one that skips on line 3.
    fn actions(mode: StepMode, is_cleanup: bool) -> [Action; 3] {
        let breakpoints = vec![
            Breakpoint {
                spot: line(2),
                skips: false,
            },
            Breakpoint {
                spot: line(3),
                skips: true,
            },
        ];
        let stepper = Stepper {
            mode,
            breakpoints,
            paused_depth: 0,
        };
        [1, 2, 3].map(|line| {
            let location = Location {
                file: "a".to_owned(),
                line,
                start: 0,
                end: 0,
            };
            let state = PausedState {
                location: Some(location),
                ..PausedState::default()
            };
            stepper.action_at(&state, is_cleanup)
        })
    }

    #[test]
    fn breakpoints_hold_until_the_debugger_quits() {
        use Action::{Pause, Run, Skip};
        assert_eq!(actions(StepMode::Continue, false), [Run, Pause, Skip]);
        assert_eq!(actions(StepMode::Next, false), [Pause, Pause, Skip]);
        assert_eq!(actions(StepMode::Over, false), [Pause, Pause, Skip]);
        assert_eq!(actions(StepMode::Quit, false), [Run, Run, Run]);
    }

    #[test]
    fn skipping_ends_at_its_location_or_at_a_cleanup() {
        use Action::{Pause, Skip};
        let until = |end| StepMode::Skip {
            until: Some(line(end)),
        };
        assert_eq!(actions(until(2), false), [Skip, Pause, Skip]);
        assert_eq!(actions(until(9), false), [Skip, Skip, Skip]);
        assert_eq!(actions(until(9), true), [Pause, Pause, Skip]);
    }
}
