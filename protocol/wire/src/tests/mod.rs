//! Holds each version to the bytes in `chaos-tests/golden/`. Never change a line there. When
//! version 2 gains a field or a kind, the old lines must still be read, and the new bytes get a new
//! file.

mod samples;

use std::fmt::Debug;
use std::path::Path;

use relux_files::frame::{self, HEADER};
use relux_model::agent::FromAgent;
use relux_model::ids::RunKey;
use serde::Serialize;

use crate::v1::Freeze;
use crate::{Message, Version};

/// The samples of one version, as lines of hex. A line is a header, and the bodies of its messages.
struct Transcript {
    version: Version,
    text: String,
}

impl Transcript {
    fn add<T: Message + PartialEq + Debug>(&mut self, messages: &[T]) {
        let mut bodies = Vec::new();
        for message in messages {
            let frame = self.version.encode(message).unwrap();
            let body = &frame[HEADER..];
            let decoded: T = self.version.decode(body).unwrap();
            // Version 1 loses the fields that it lacks.
            match self.version {
                Version::V1 => assert_eq!(self.version.encode(&decoded).unwrap(), frame),
                Version::V2 => assert_eq!(&decoded, message),
            }
            for length in 0..body.len() {
                assert!(
                    self.version.decode::<T>(&body[..length]).is_err(),
                    "{message:?}"
                );
            }
            bodies.extend_from_slice(body);
        }
        self.add_line(&bodies);
    }

    /// For the messages of an attach session, which the two ends write with the model's serde.
    fn add_attach<T: Freeze + Serialize + PartialEq + Debug>(&mut self, messages: &[T]) {
        let mut bodies = Vec::new();
        for message in messages {
            let frozen = postcard::to_stdvec(&message.freeze().unwrap()).unwrap();
            assert_eq!(
                frame::encode(message).unwrap()[HEADER..],
                frozen,
                "{message:?}"
            );
            assert_eq!(
                &T::thaw(postcard::from_bytes(&frozen).unwrap()).unwrap(),
                message
            );
            bodies.extend(frozen);
        }
        self.add_line(&bodies);
    }

    fn add_line(&mut self, bodies: &[u8]) {
        let header = (bodies.len() as u32).to_le_bytes();
        for byte in header.iter().chain(bodies) {
            self.text += &format!("{byte:02x}");
        }
        self.text.push('\n');
    }
}

fn assert_golden(name: &str, version: Version, add_samples: fn(&mut Transcript)) {
    let mut transcript = Transcript {
        version,
        text: String::new(),
    };
    add_samples(&mut transcript);

    let name = format!("../../chaos-tests/golden/{name}.hex");
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
    if !file.exists() {
        std::fs::write(&file, &transcript.text).unwrap();
        panic!("{} is new; commit it", file.display());
    }
    assert_eq!(transcript.text, std::fs::read_to_string(file).unwrap());
}

#[test]
fn version_1_has_the_bytes_of_the_first_release() {
    assert_golden("wire-1", Version::V1, samples::add_all);
}

#[test]
fn version_2_has_the_bytes_that_it_was_released_with() {
    assert_golden("wire-2", Version::V2, samples::add_all);
}

#[test]
fn version_2_keeps_the_bytes_of_a_runs_status() {
    assert_golden("wire-2-status", Version::V2, samples::add_statuses);
}

#[test]
fn version_2_keeps_the_bytes_of_a_workspace() {
    assert_golden("wire-2-workspace", Version::V2, samples::add_workspaces);
}

#[test]
fn invalid_probes_are_a_new_kind_in_version_2_and_an_idle_heartbeat_in_version_1() {
    let message = FromAgent::FindsInvalid {
        run: RunKey(1),
        probes: vec![3],
    };
    let new = Version::V2.encode(&message).unwrap();
    assert_eq!(new[HEADER..], [11, 3, 1, 1, 3]);
    assert_eq!(Version::V2.decode(&new[HEADER..]), Ok(message.clone()));

    let old = Version::V1.encode(&message).unwrap();
    let heartbeat = FromAgent::Alive {
        slot: None,
        lease: None,
    };
    assert_eq!(Version::V1.decode(&old[HEADER..]), Ok(heartbeat));
}

#[test]
fn a_large_plan_takes_hardly_more_room_in_version_2() {
    let mut plan = samples::plan();
    plan.tests = vec![plan.tests[0].clone(); 100_000];
    let old = Version::V1.encode(&plan).unwrap();
    let new = Version::V2.encode(&plan).unwrap();

    // One byte of length for each test, its requirements and its claim.
    assert!(
        new.len() <= old.len() + 3 * plan.tests.len() + 100,
        "{} {}",
        old.len(),
        new.len()
    );
    assert!(Version::V2.decode(&new[HEADER..]) == Ok(plan));
}
