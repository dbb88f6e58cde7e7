//! Plans for the simulated fleet.
//!
//! A planned test carries its own script, in two fields that the scheduler only passes on. Its
//! path is its real length in milliseconds, and its name lists its [`Quirk`]s.

use std::time::Duration;

use relux_model::RelPath;
use relux_model::plan::{Plan, PlannedTest, Requirements};

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A test that takes `length` milliseconds, is known to, and passes.
pub fn planned(id: &str, length: u64) -> PlannedTest {
    PlannedTest {
        position: 0,
        id: id.into(),
        name: id.into(),
        path: length.to_string(),
        log_dir: RelPath::new(id).unwrap(),
        requirements: Requirements::default(),
        after: Vec::new(),
        priority: 0,
        recorded: Some(ms(length)),
        waiver: None,
        invalid: None,
    }
}

/// A plan with no time limit, which waits a minute for agents.
pub fn plan(tests: Vec<PlannedTest>) -> Plan {
    Plan {
        tests,
        jobs: 100,
        suite_timeout: Duration::MAX,
        agent_wait: ms(60_000),
        ..Plan::default()
    }
}

/// How long the test really takes, pauses aside.
pub fn length_of(test: &PlannedTest) -> Duration {
    ms(test.path.parse().unwrap())
}

/// Something that a test does, other than pass.
#[derive(Clone, Copy)]
pub enum Quirk {
    /// It fails.
    Fails,
    /// It is held for a while before it ends, as a failed test is under `--hold`.
    Held,
    /// A debugger stops it half way, for a while.
    Debugged,
}

impl Quirk {
    pub fn give_to(self, test: &mut PlannedTest) {
        test.name += self.mark();
    }

    pub fn is_in(self, test: &PlannedTest) -> bool {
        test.name.contains(self.mark())
    }

    fn mark(self) -> &'static str {
        match self {
            Self::Fails => " fails",
            Self::Held => " held",
            Self::Debugged => " debugged",
        }
    }
}
