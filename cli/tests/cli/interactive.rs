//! Runs the Relux suite in `../interactive`, which drives `--hold`, `attach` and `--debug` through
//! terminals.

use std::process::Command;

use crate::support::{Finish, Suite, runs};

fn run(file: &str, passed: usize) {
    let suite = Suite::new(&runs("probe", "true"));
    let can_isolate = crate::sandbox::is_available();
    let copy = suite.root.join("copy");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interactive");
    assert!(
        Command::new("cp")
            .args(["-r", source])
            .arg(&copy)
            .status()
            .unwrap()
            .success()
    );
    let mut run = suite.command(&["run", "-j", "2", "-f", file]);
    run.current_dir(copy)
        .env("SCRATCH", &suite.outside)
        .env("DETACH_KEY", "\x1d");
    let passed = passed - usize::from(!can_isolate && file.ends_with("hold"));
    run.envs(can_isolate.then_some(("CAN_ISOLATE", "1")))
        .finish()
        .exits(0)
        .says(&format!("{passed} passed"));
}

#[test]
fn hold_and_attach() {
    run("relux/tests/hold", 6);
}

#[test]
fn the_debugger() {
    run("relux/tests/debug", 5);
}
