//! What happens at each limit on size, and on a host that has run out of something.

use std::fs::{self, File};
use std::process::Command;

use crate::support::{Finish, Fleet, Process, Suite, by_way_of, runs, test, wait_for};

#[test]
fn output_and_artifacts_are_cut_with_a_mark_and_the_verdict_is_kept() {
    let files = "> cd ${__RELUX_TEST_ARTIFACTS}; echo small > small; seq 9999 > large; seq 9999; echo end-$((1+1))";
    let fleet = Fleet::start();
    let suite = Suite::new(&test("much", &[files, "<= end-2"]));
    suite.manifest("[limits]\noutput = \"2kB\"\nartifacts = \"1kB\"");
    let _agent = fleet.agent("a");
    fleet
        .run(&suite, &[])
        .exits(0)
        .says("cut at `[limits] output`")
        .says("1 were cut at `[limits] artifacts`: artifacts/large");
    let read = |file: &str| suite.read_latest(&format!("logs/relux/tests/a/much/{file}"));
    for (text, limit) in [
        (read("shell-1-s.log"), 2000),
        (read("artifacts/large"), 1000),
    ] {
        assert!(
            text.len() < limit + 100 && text.contains("[relux: cut here"),
            "{text}"
        );
    }
    assert_eq!(read("artifacts/small"), "small\n");
}

#[test]
fn a_suite_or_a_source_that_is_too_large_is_refused_before_it_is_read() {
    let fleet = Fleet::start_with(&["--max-store", "1MB"]);
    let suite = Suite::new(&runs("fine", "true"));
    let sparse = |name: &str, size: u64| {
        File::create(suite.root.join(name))
            .unwrap()
            .set_len(size)
            .unwrap()
    };
    sparse("disk.img", 2_000_000);
    fleet
        .run(&suite, &[])
        .exits(3)
        .says("over the limit of 1000000")
        .says("disk.img")
        .says("[fleet] exclude");
    sparse("disk.img", 1 << 40);
    fleet
        .run(&suite, &[])
        .exits(3)
        .says(&format!("over the limit of {}", 64u64 << 30));
    sparse("relux/tests/b.relux", 65 << 20);
    suite
        .command(&["check"])
        .finish()
        .exits(1)
        .says("larger than the limit of 64 MiB");
}

#[test]
fn the_stores_keep_to_their_caps_and_spare_a_run_that_nobody_has_fetched() {
    let fleet = Fleet::start_with(&["--max-store", "1MB"]);
    let suite = Suite::new(&runs("fine", "true"));
    let _agent = Fleet::ready(fleet.agent_command("a").args(["--max-cache", "1MB"]));
    let detached = fleet
        .run(&suite, &["--detach"])
        .output
        .lines()
        .next()
        .unwrap()
        .to_owned();
    for version in ["a", "b", "c"] {
        fleet
            .run(suite.write("data", &version.repeat(600_000)), &[])
            .exits(0);
    }
    for cache in ["coordinator/blobs", "a/blobs"] {
        let size = || {
            fs::read_dir(fleet.state(cache))
                .unwrap()
                .flatten()
                .flat_map(|entry| entry.metadata())
                .map(|metadata| metadata.len())
                .sum::<u64>()
        };
        wait_for(cache, || (size() <= 1_000_000).then_some(()));
    }
    fleet
        .manage(&suite, "client", &["fetch", &detached])
        .finish()
        .exits(0)
        .says("1 passed");
}

#[test]
fn a_finished_run_is_kept_only_for_the_retention() {
    let fleet = Fleet::start_with(&["--retention", "5s"]);
    let suite = Suite::new(&runs("fine", "true"));
    let _agent = fleet.agent("a");
    fleet.run(&suite, &[]).exits(0);
    wait_for("the run to go", || {
        (fs::read_dir(fleet.state("coordinator/runs"))
            .unwrap()
            .count()
            == 0)
            .then_some(())
    });
    fleet
        .manage(&suite, "client", &["runs"])
        .finish()
        .exits(0)
        .never_says("finished");
}

/// Each needs a mount namespace of its own, and says so and passes without one unless `CI` is set.
#[test]
fn an_agent_with_a_full_disk_or_no_terminals_fails_no_test() {
    let has_namespaces = Command::new("unshare")
        .args(["-Urm", "true"])
        .status()
        .is_ok_and(|status| status.success());
    if !has_namespaces {
        assert!(
            std::env::var_os("CI").is_none(),
            "there are no user namespaces"
        );
        eprintln!("not tested: there are no user namespaces");
        return;
    }
    let no_terminals = "mount -t devpts -o newinstance,max=1,ptmxmode=666 none /dev/pts && mount --bind /dev/pts/ptmx /dev/ptmx && exec 9<>/dev/ptmx";
    for (shortage, why) in [
        (
            "mkdir $HOME && mount -t tmpfs -o size=256k none $HOME",
            "No space left",
        ),
        (no_terminals, "pseudo-terminal"),
    ] {
        let fleet = Fleet::start();
        let suite = Suite::new(&test(
            "talks",
            &["> seq 99999; echo end-$((1+1))", "<= end-2"],
        ));
        let script = format!("{shortage} && exec \"$@\"");
        let wrapper = ["unshare", "-Urm", "sh", "-c", &script, "sh"];
        let _short = Fleet::ready(&mut by_way_of(&wrapper, &fleet.agent_command("short")));
        let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
        assert!(
            run.await_output("agent short is set aside").contains(why),
            "{}",
            run.output()
        );
        let _good = fleet.agent("good");
        run.finish().exits(0);
    }
}
