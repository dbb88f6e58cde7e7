//! Names the tests that a fleet has skipped, and that this machine would have run.
//!
//! Each agent judges a test's conditions by its own host. If no agent has a tool that the caller
//! has, the run is green with fewer tests than the caller expects.

use relux_engine::{Admission, Suite};
use relux_report::Tally;
use relux_report::summary::OutcomeKind;

/// The most tests that the notice names. The summary has them all.
const MAX_NAMED: usize = 50;

/// The notice for the end of a round, if there are such tests. `suite` is as this machine loaded it.
pub(super) fn notice(suite: &dyn Suite, tally: &Tally) -> Option<String> {
    let mut ids = Vec::new();
    for (index, test) in suite.tests().iter().enumerate() {
        let entry = tally.entry(index);
        let is_skipped =
            entry.outcome == OutcomeKind::Skipped && !entry.is_waived() && !entry.was_not_started();
        if is_skipped && matches!(suite.admission(index), Admission::Run(_)) {
            ids.push(test.id.as_str());
        }
    }

    let tests = match ids.len() {
        0 => return None,
        1 => "1 test".to_owned(),
        count => format!("{count} tests"),
    };
    let mut list = ids[..ids.len().min(MAX_NAMED)].join(", ");
    if ids.len() > MAX_NAMED {
        list += &format!(" and {} more", ids.len() - MAX_NAMED);
    }
    Some(format!(
        "the fleet skipped {tests} that this machine would have run: {list}"
    ))
}
