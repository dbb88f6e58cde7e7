//! Turns a job's record into the verdict that the rest of the system goes by.

use relux_engine::{Attempt, remark};
use relux_model::log::{Step, Text};
use relux_model::verdict::{Failure, Verdict};

use super::JobEnd;
use crate::records::{COMPLETED, JobRecord};

/// A failure shows this many of the rows of test data that failed.
const SHOWN_ROWS: usize = 20;

impl JobEnd {
    /// Gives the verdict, and writes its reason into the attempt's log. Only a job whose record is
    /// good can pass or be skipped.
    pub(super) fn into_verdict(self, attempt: &Attempt) -> Verdict {
        let log = &attempt.log;
        if let Some(cause) = self.stopped {
            let reason = cause.reason();
            log.record(0, None, Step::Cancelled { reason });
            return Verdict::Cancelled { cause, at: None };
        }

        let summary = summary(&self.record, &self.failure.summary);
        if self.record.is_good() {
            return match self.record.status.as_str() {
                "PASS" => Verdict::Pass,
                "SKIP" => Verdict::Skipped(Box::new(remark(summary))),
                _ => {
                    log.warn(0, None, summary);
                    Verdict::Pass
                }
            };
        }

        let text = Text(&summary);
        log.record(0, None, Step::Failure { shell: None, text });
        let mut failure = Failure {
            headline: summary.clone(),
            summary,
            ..self.failure
        };
        failure.notes.extend(failed_rows(&self.record));
        Verdict::Fail(Box::new(failure))
    }
}

/// One line with the job's status, the reason for that, and the test's own comment.
fn summary(record: &JobRecord, reason: &str) -> String {
    let result = if record.state == COMPLETED {
        record.status.clone()
    } else {
        format!("{}/{}", record.state, record.status)
    };
    let mut parts = vec![result.as_str(), reason, &record.comment];
    parts.retain(|part| !part.is_empty());
    parts.join(": ")
}

fn failed_rows(record: &JobRecord) -> impl Iterator<Item = String> {
    let rows = record.data.iter();
    let failed = rows.filter(|row| row.has_passed == Some(false));
    failed.take(SHOWN_ROWS).map(|row| {
        let fields = row.fields.join(", ");
        format!("test data: {}", fields.trim_end_matches([',', ' ']))
    })
}
