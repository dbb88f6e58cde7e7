//! What a merge has come to.

use std::path::Path;

use relux_model::output::visible;
use relux_report::summary::{OutcomeKind, TestEntry};
use relux_report::{INDEX_PAGE, Summary, file_url};

use super::results::{left_out, tally, verdict};
use super::{BAD, ODD, counted, labelled, line};

/// Of each kind. The index has them all.
const MAX_LISTED: usize = 100;

/// Its id, and its name too where the slug has lost some of that.
fn name(test: &TestEntry) -> String {
    if test.id().ends_with(&test.name) {
        test.id()
    } else {
        format!("{} ({})", test.id(), test.name)
    }
}

pub fn show_merge(summary: &Summary, folder: &Path, allow_partial: bool) {
    line(&format!("merged {}", counted(summary.parts.len(), "run")));
    for notice in &summary.run.notices {
        line(&labelled(ODD, "note", notice));
    }
    let list = |status: String, picks: &dyn Fn(&TestEntry) -> bool| {
        let mut tests = summary.tests.iter().filter(|test| picks(test));
        for test in tests.by_ref().take(MAX_LISTED) {
            let why = test
                .explanation()
                .map_or(String::new(), |why| format!(" [{}]", visible(&why)));
            line(&format!("test {}: {status}{why}", visible(&name(test))));
        }
        if let more @ 1.. = tests.count() {
            line(&format!("and {more} more"));
        }
    };
    list(
        format!("{ODD}flaky{ODD:#}: it has passed since it failed"),
        &|test| test.failures_overcome() > 0,
    );
    for (outcome, word) in [
        (OutcomeKind::Fail, "FAILED"),
        (OutcomeKind::Cancelled, "cancelled"),
        (OutcomeKind::Invalid, "INVALID"),
        (OutcomeKind::Incomplete, "MISSING"),
    ] {
        list(format!("{BAD}{word}{BAD:#}"), &|test| {
            test.outcome == outcome
        });
    }
    let mut text = format!(
        "\ntest result: {}. {}\n{}",
        verdict(summary.status()),
        tally(summary),
        left_out(summary)
    );
    if summary.count(OutcomeKind::Incomplete) > 0 && !allow_partial {
        text += "  Run what is missing and merge again, or accept the gap with --allow-partial\n";
    }
    line(&format!(
        "{text}  Test logs: {}",
        file_url(&folder.join(INDEX_PAGE))
    ));
}
