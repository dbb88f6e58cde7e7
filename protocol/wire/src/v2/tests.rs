//! What this build makes of a later one's messages, and a later one of this build's. The `Future`
//! types are today's as they might become.

use std::time::Duration;

use relux_model::agent::{AttemptEnd, FromAgent, ToAgent};
use relux_model::event::{Event, Placement, TestResult};
use relux_model::ids::{Lease, RunKey};
use relux_model::plan::PlannedTest;
use relux_model::status::TestStatus;
use relux_model::verdict::{EffectUse, StopCause, Warning};
use relux_model::{Bundle, RelPath};

use super::layout::{Layout, kinds, records};
use crate::error::CodecError;
use crate::request::Request;

#[derive(Debug, PartialEq)]
struct FuturePlacement {
    agent: String,
    slot: usize,
    rack: String,
}

#[derive(Debug, PartialEq)]
enum FutureToAgent {
    Revoke { lease: Lease, grace: Duration },
    Stop { run: RunKey, cause: NewKind },
}

enum FutureFromAgent {
    Ended {
        run: RunKey,
        lease: Lease,
        end: NewKind,
    },
}

/// A kind that no enum has today.
#[derive(Debug, PartialEq)]
enum NewKind {
    New { detail: String },
}

struct FutureOutcome {
    verdict: NewKind,
    duration: Duration,
    flaky_retries: u32,
    warnings: Vec<Warning>,
    effects: Vec<EffectUse>,
    facts: Vec<(String, String)>,
}

struct FutureResult {
    outcome: FutureOutcome,
    agent: Option<String>,
    attempts: u32,
    logs: Option<Bundle>,
    waiver: Option<String>,
}

struct FutureEvent {
    is_stored: bool,
    at: Duration,
    kind: NewKind,
}

records! {
    FuturePlacement { agent: String, slot: usize, rack: String = "unknown".to_owned() };

    FutureOutcome {
        verdict: NewKind,
        duration: Duration,
        flaky_retries: u32,
        warnings: Vec<Warning>,
        effects: Vec<EffectUse>,
        facts: Vec<(String, String)>,
    };

    FutureResult {
        outcome: FutureOutcome,
        agent: Option<String>,
        attempts: u32,
        logs: Option<Bundle>,
        waiver: Option<String>,
    };

    FutureEvent { is_stored: bool, at: Duration, kind: NewKind };
}

kinds! {
    FutureToAgent {
        4 => Revoke { lease: Lease, grace: Duration = Duration::ZERO },
        6 => Stop { run: RunKey, cause: NewKind },
        unknown(kind) => Err(CodecError::UnknownKind { what: "message", kind }),
    };

    FutureFromAgent {
        6 => Ended { run: RunKey, lease: Lease, end: NewKind },
        unknown(kind) => Err(CodecError::UnknownKind { what: "message", kind }),
    };

    NewKind {
        200 => New { detail: String },
        unknown(kind) => Err(CodecError::UnknownKind { what: "kind", kind }),
    };
}

fn new_kind() -> NewKind {
    NewKind::New {
        detail: "from the future".to_owned(),
    }
}

/// What a peer that expects a `T` makes of `sent`. It must take exactly the bytes that were sent.
fn received<T: Layout>(sent: &impl Layout) -> Result<T, CodecError> {
    let mut bytes = Vec::new();
    sent.write(&mut bytes).unwrap();
    let mut input = &bytes[..];
    let value = T::read(&mut input);
    assert_eq!(input, []);
    value
}

fn placement(slot: usize) -> Placement {
    Placement {
        agent: "a".to_owned(),
        slot,
    }
}

fn future_placement(slot: usize, rack: &str) -> FuturePlacement {
    FuturePlacement {
        agent: "a".to_owned(),
        slot,
        rack: rack.to_owned(),
    }
}

#[test]
fn an_unknown_field_is_skipped_wherever_it_is() {
    // The long one takes more than a byte of length.
    let list = vec![
        future_placement(1, &"r".repeat(20_000)),
        future_placement(2, "r"),
    ];
    assert_eq!(received(&list), Ok(vec![placement(1), placement(2)]));

    let lease = Lease(3);
    let revoke = FutureToAgent::Revoke {
        lease,
        grace: Duration::MAX,
    };
    assert_eq!(received(&revoke), Ok(ToAgent::Revoke { lease }));
}

#[test]
fn a_field_that_an_older_peer_lacks_has_its_implied_value() {
    let implied = vec![
        future_placement(1, "unknown"),
        future_placement(2, "unknown"),
    ];
    assert_eq!(received(&vec![placement(1), placement(2)]), Ok(implied));

    let lease = Lease(3);
    let implied = FutureToAgent::Revoke {
        lease,
        grace: Duration::ZERO,
    };
    assert_eq!(received(&ToAgent::Revoke { lease }), Ok(implied));
}

#[test]
fn an_unknown_request_is_told_from_a_malformed_one() {
    let error = received::<Request>(&new_kind()).unwrap_err();
    assert_eq!(
        error,
        CodecError::UnknownKind {
            what: "request",
            kind: 200
        }
    );
}

#[test]
fn a_run_is_stopped_even_for_an_unknown_cause() {
    let run = RunKey(1);
    let by = "a newer relux (cause number 200)".to_owned();
    let stop = FutureToAgent::Stop {
        run,
        cause: new_kind(),
    };
    assert_eq!(
        received(&stop),
        Ok(ToAgent::Stop {
            run,
            cause: StopCause::Cancel { by }
        })
    );
}

#[test]
fn an_unknown_end_of_an_attempt_is_no_verdict() {
    let ended = FutureFromAgent::Ended {
        run: RunKey(1),
        lease: Lease(2),
        end: new_kind(),
    };
    assert!(matches!(
        received(&ended),
        Ok(FromAgent::Ended {
            lease: Lease(2),
            end: AttemptEnd::HostFault(_),
            ..
        })
    ));
}

#[test]
fn an_unknown_verdict_is_no_pass_even_under_a_waiver() {
    let outcome = FutureOutcome {
        verdict: new_kind(),
        duration: Duration::ZERO,
        flaky_retries: 2,
        warnings: Vec::new(),
        effects: Vec::new(),
        facts: Vec::new(),
    };
    let waiver = Some("known".to_owned());
    let sent = FutureResult {
        outcome,
        agent: None,
        attempts: 3,
        logs: None,
        waiver,
    };
    let result: TestResult = received(&sent).unwrap();
    assert_eq!(result.status(), TestStatus::NoVerdict);
    assert_eq!(result.outcome.flaky_retries, 2);
    assert_eq!(result.attempts, 3);
}

#[test]
fn an_unknown_event_says_whether_it_is_numbered() {
    for is_stored in [true, false] {
        let event = FutureEvent {
            is_stored,
            at: Duration::ZERO,
            kind: new_kind(),
        };
        assert_eq!(
            received::<Event>(&event),
            Err(CodecError::UnknownEvent {
                kind: 200,
                is_stored
            })
        );
    }
}

#[test]
fn a_length_beyond_the_input_is_refused() {
    let mut bytes = Vec::new();
    usize::MAX.write(&mut bytes).unwrap();
    let too_short = CodecError::Malformed(postcard::Error::DeserializeUnexpectedEnd);
    assert_eq!(
        Vec::<PlannedTest>::read(&mut &bytes[..]),
        Err(too_short.clone())
    );
    assert_eq!(PlannedTest::read(&mut &bytes[..]), Err(too_short));
}

#[test]
fn a_path_that_leaves_its_folder_is_refused() {
    let path = "logs/../../x".to_owned();
    assert_eq!(received::<RelPath>(&path), Err(CodecError::BadPath(path)));
}
