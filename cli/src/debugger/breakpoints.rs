//! The breakpoints that the user has set.

use anyhow::{Result, bail};
use relux_model::attach::{Breakpoint, BreakpointLocation, PausedState};

use super::{say, sources};

/// What a breakpoint does when it is reached.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum BreakpointKind {
    /// It pauses the test.
    Normal,
    /// It pauses the test, and is then deleted.
    Temporary,
    /// Its statement is left out.
    Skip,
}

#[derive(Default)]
pub(super) struct Breakpoints(Vec<SetBreakpoint>);

struct SetBreakpoint {
    location: BreakpointLocation,
    kind: BreakpointKind,
}

impl Breakpoints {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Sets one, in place of any that is there.
    pub fn set(&mut self, location: BreakpointLocation, mut kind: BreakpointKind) {
        let adjective = match kind {
            BreakpointKind::Normal => "",
            BreakpointKind::Temporary => "temporary ",
            BreakpointKind::Skip => "skipping ",
        };
        say(&format!(
            "Set {adjective}breakpoint at \"{}\"",
            sources::name(&location)
        ));

        // Running to a line does not cost the breakpoint that is there.
        let earlier = self.remove(&location);
        if kind == BreakpointKind::Temporary && earlier.is_some_and(|earlier| earlier != kind) {
            kind = BreakpointKind::Normal;
        }
        self.0.push(SetBreakpoint { location, kind });
    }

    pub fn delete(&mut self, location: &BreakpointLocation) -> Result<()> {
        if self.remove(location).is_none() {
            bail!("there is no breakpoint there");
        }
        say(&format!(
            "Delete breakpoint at \"{}\"",
            sources::name(location)
        ));
        Ok(())
    }

    fn remove(&mut self, location: &BreakpointLocation) -> Option<BreakpointKind> {
        let index = self.0.iter().position(|set| set.location == *location)?;
        Some(self.0.remove(index).kind)
    }

    /// Whether the test stands at a breakpoint. A temporary one is used up by that.
    pub fn take_hit(&mut self, state: &PausedState) -> bool {
        let Some(index) = self.0.iter().position(|set| set.location.is_at(state)) else {
            return false;
        };
        if self.0[index].kind == BreakpointKind::Temporary {
            self.0.remove(index);
        }
        true
    }

    /// As the test is told them.
    pub fn for_the_test(&self) -> Vec<Breakpoint> {
        let describe = |set: &SetBreakpoint| Breakpoint {
            spot: set.location.clone(),
            skips: set.kind == BreakpointKind::Skip,
        };
        self.0.iter().map(describe).collect()
    }

    /// The commands that would set them again.
    pub fn to_commands(&self) -> String {
        let mut commands = String::new();
        for set in &self.0 {
            let kind = match set.kind {
                BreakpointKind::Normal => "",
                BreakpointKind::Temporary => " temporary",
                BreakpointKind::Skip => " skip",
            };
            commands += &format!("break {}{kind}\n", sources::name(&set.location));
        }
        commands
    }
}
