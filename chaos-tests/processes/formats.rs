//! What one version has stored, every later one must read. Never change a file in `golden/`: add
//! another. The tests of `relux-wire` check the wire's own golden files.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Finish, Fleet, Suite};

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../chaos-tests/golden")
        .join(name)
}

fn unpack(archive: &str, to: &Path) {
    let mut tar = Command::new("tar");
    tar.arg("-xzf").arg(golden(archive));
    tar.arg("--no-same-owner").arg("-C").arg(to);
    assert!(tar.status().unwrap().success());
}

/// The coordinator was killed with one run finished but not fetched, and one half done.
#[test]
fn a_state_folder_of_version_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let suite = Suite::new("");
    unpack("state-1.tar.gz", folder.path());
    let fleet = Fleet::start_in(
        folder,
        &["--retention", "1000years", "--agent-timeout", "3s"],
    );
    let _agent = fleet.agent("a");
    fleet
        .manage(&suite, "admin", &["token", "list"])
        .finish()
        .exits(0)
        .says("laptop");
    let listed = fleet
        .manage(&suite, "client", &["runs", "--format", "json"])
        .finish()
        .exits(0)
        .output;
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    let fetch = |at: usize| {
        fleet
            .manage(
                &suite,
                "client",
                &["fetch", listed["runs"][at]["id"].as_str().unwrap()],
            )
            .finish()
    };
    fetch(1).exits(1).says("2 passed; 1 failed; 1 skipped");
    assert_eq!(
        suite.read_latest("logs/relux/tests/a/passes/artifacts/kept"),
        "kept\n"
    );
    fetch(0).exits(1).says("2 passed; 1 failed; 1 skipped");
    assert_eq!(suite.entry("passes").agent.unwrap(), "old");
    assert_eq!(suite.entry("waits").agent.unwrap(), "a");
}

#[test]
fn a_run_directory_of_version_1_opens_whole() {
    let suite = Suite::new("");
    suite
        .command(&["runs", "restore"])
        .arg(golden("run-1.tar.gz"))
        .finish()
        .exits(0);
    suite
        .command(&["history", "--failures"])
        .finish()
        .exits(0)
        .says("PureMatch");
    assert_eq!(suite.entry("fails").line, Some(9));
    assert_eq!(suite.entry("passes").agent.as_deref(), Some("old"));
    assert_eq!(suite.summary().tests.len(), 4);
}
