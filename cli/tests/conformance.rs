//! The black-box cases in `tests/conformance/`, locally and through a real fleet.

use std::process::Command;
use std::sync::{Mutex, PoisonError};

/// The cases have timeouts of their own, which several runners at once on a small machine would
/// strain.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

fn conform(cases: &str, options: &[&str]) {
    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let output = Command::new("python3")
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/conformance"))
        .args([
            "run",
            "--verbose",
            "--relux",
            env!("CARGO_BIN_EXE_relux"),
            cases,
        ])
        .args(options)
        .output()
        .expect("the conformance runner needs Python 3.11 or later");
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{report}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    println!("{report}");
}

#[test]
fn the_language_locally() {
    conform("relux", &[]);
}

#[test]
fn the_language_on_two_agents() {
    conform(
        "relux",
        &["--run-args", "--launch local:2", "--without", "local"],
    );
}

#[test]
fn the_command_line_locally() {
    conform("relux-cli", &[]);
}

#[test]
fn lux_locally() {
    conform("lux", &[]);
}

#[test]
fn lux_on_two_agents() {
    conform(
        "lux",
        &["--lux-flags=--launch=local:2", "--without", "local"],
    );
}

#[test]
fn megatest_locally() {
    conform("megatest", &[]);
}

#[test]
fn megatest_on_two_agents() {
    conform(
        "megatest",
        &["--megatest-flags=--launch=local:2", "--without", "local"],
    );
}

/// On one agent, since cases about fail-fast and signals count on tests taking turns.
#[test]
fn the_command_line_on_an_agent() {
    conform(
        "relux-cli",
        &["--run-args", "--launch local:1", "--without", "local"],
    );
}
