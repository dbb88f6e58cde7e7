use std::collections::BTreeSet;
use std::process::Command;

use crate::support::Suite;

#[test]
fn the_example_passes_on_three_agents_and_its_artifacts_come_back() {
    let suite = Suite::new("");
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/library/.");
    assert!(
        Command::new("cp")
            .arg("-R")
            .arg(example)
            .arg(&suite.root)
            .status()
            .unwrap()
            .success()
    );

    suite
        .run(&["--launch", "local:3", "-j", "1", "-m", "10"])
        .exits(0)
        .says("18 passed; 0 failed;");

    let tests = suite.summary().tests;
    let agents: BTreeSet<_> = tests
        .iter()
        .filter_map(|test| test.agent.as_deref())
        .collect();
    assert_eq!(agents, BTreeSet::from(["local-1", "local-2", "local-3"]));
    for test in &tests {
        let replies = suite.read_latest(&format!(
            "{}/artifacts/replies.txt",
            test.log_dir.as_ref().unwrap()
        ));
        assert!(
            replies.starts_with(['2', '4']) && test.attempts == 1,
            "{test:?}: {replies}"
        );
    }
}
