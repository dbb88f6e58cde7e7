//! What goes to the agents, and what stays at home.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use crate::support::{Finish, Fleet, Suite, runs, test};

#[test]
fn only_what_the_other_side_lacks_is_sent() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("copies", "cp data/one ${__RELUX_TEST_ARTIFACTS}"));
    let _agent = fleet.agent("a");
    let blobs = |name: &str| {
        let files = fs::read_dir(fleet.state(name).join("blobs"))
            .unwrap()
            .flatten()
            .filter(|entry| entry.path().is_file());
        files
            .map(|entry| {
                (
                    entry.file_name(),
                    entry.metadata().unwrap().modified().unwrap(),
                )
            })
            .collect::<std::collections::BTreeSet<_>>()
    };
    suite.write("data/one", "first").write("data/two", "second");
    fleet.run(&suite, &[]).exits(0).says("sent 4 of 4 files");
    let before = [blobs("coordinator"), blobs("a")];

    fleet
        .run(&suite, &[])
        .exits(0)
        .says("sent 0 of 4 files (0 B)");
    assert_eq!([blobs("coordinator"), blobs("a")], before);

    fleet
        .run(suite.write("data/one", "edited"), &[])
        .exits(0)
        .says("sent 1 of 4 files (6 B): data/one");
    assert_eq!(
        suite.read_latest("logs/relux/tests/a/copies/artifacts/one"),
        "edited"
    );
    // The file, and the new list of files.
    assert_eq!(blobs("a").difference(&before[1]).count(), 2);
}

#[test]
fn a_folder_arrives_as_it_is_and_so_do_the_artifacts() {
    let listing = "find odd -printf '%y %m %p %l\\\\n' | sort";
    let command = format!(
        "'odd/run me' && {listing} > ${{MEET}}/listing && cp -a odd ${{__RELUX_TEST_ARTIFACTS}}"
    );
    let suite = Suite::new(&runs("copies", &command));
    suite
        .write("odd/run me", "#!/bin/sh\ntrue\n")
        .write("odd/café ü/日本.txt", "é")
        .write("odd/.hidden", "")
        .write("odd/key", "k");
    fs::create_dir(suite.root.join("odd/empty")).unwrap();
    fs::set_permissions(
        suite.root.join("odd/key"),
        std::os::unix::fs::PermissionsExt::from_mode(0o600),
    )
    .unwrap();
    for (target, link) in [
        ("café ü/日本.txt", "to file"),
        ("empty", "to folder"),
        ("nowhere", "dangling"),
    ] {
        symlink(target, suite.root.join("odd").join(link)).unwrap();
    }
    let list = |folder| {
        Command::new("sh")
            .args(["-c", &listing.replace("\\\\", "\\")])
            .current_dir(folder)
            .env_remove("LANG")
            .env_remove("LC_ALL")
            .output()
            .unwrap()
            .stdout
    };

    suite.run(&["--launch", "local:1"]).exits(0);

    let original = list(suite.root.clone());
    assert_eq!(original.iter().filter(|&&byte| byte == b'\n').count(), 10);
    assert_eq!(fs::read(suite.outside.join("listing")).unwrap(), original);
    assert_eq!(
        list(suite.latest().join("logs/relux/tests/a/copies/artifacts")),
        original
    );
    assert_eq!(
        suite.read_latest("logs/relux/tests/a/copies/artifacts/odd/to file"),
        "é"
    );
}

#[test]
fn what_git_ignores_stays_unless_it_is_tracked_included_or_a_source() {
    let tests = "import generated\n".to_owned()
        + &runs(
            "lists",
            "find . -type f ! -path './relux/out/*' | sort | xargs > ${MEET}/files",
        );
    let suite = Suite::new(&tests);
    suite.manifest("[fleet]\ninclude = [\"target/*/app\"]\nexclude = [\"docs/**\"]");
    suite
        .write(".gitignore", "target/\n*.log\ngenerated.relux\n")
        .write("relux/lib/generated.relux", "");
    for file in [
        "target/release/app",
        "target/release/junk",
        "docs/a/b.md",
        "new.txt",
        "noise.log",
        "tracked.log",
        "relux/out/old",
    ] {
        suite.write(file, file);
    }
    for args in [&["init", "-q"][..], &["add", "-f", "tracked.log"]] {
        assert!(
            Command::new("git")
                .args(args)
                .current_dir(&suite.root)
                .status()
                .unwrap()
                .success()
        );
    }
    suite.run(&["--launch", "local:1"]).exits(0);
    let wanted = "./.gitignore ./Relux.toml ./new.txt ./relux/lib/generated.relux ./relux/tests/a.relux ./target/release/app ./tracked.log";
    assert_eq!(suite.await_note("files"), wanted);
}

#[test]
fn each_run_gets_a_private_copy_that_is_removed_afterwards() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs(
        "scribbles",
        "test $(cat data) = clean && echo dirty > data",
    ));
    let _agent = fleet.agent("a");
    suite.write("data", "clean");
    fleet.run(&suite, &[]).exits(0);
    fleet.run(&suite, &[]).exits(0);
    assert_eq!(
        fs::read_to_string(suite.root.join("data")).unwrap(),
        "clean"
    );
    let runs = fleet.state("a/runs");
    crate::support::wait_for("the copies to be removed", || {
        (runs.read_dir().unwrap().count() == 0).then_some(())
    });
}

#[test]
fn a_large_copy_is_used_again_with_every_edit_and_nothing_of_the_run_before() {
    let check = "echo $(cat data) $(ls . ..) $(stat -c %i.%Z many/1) >${MEET}/seen; echo dirty | tee data stray ../beside";
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("scribbles", check));
    for number in 0..300 {
        suite.write(&format!("many/{number}"), "same");
    }
    let _agent = fleet.agent("a");
    let seen = |data: &str| {
        fleet.run(suite.write("data", data), &[]).exits(0);
        let is_stripped = |place: fs::DirEntry| !place.path().join("suite/relux/out").exists();
        let places = || {
            Vec::from_iter(
                fleet
                    .state("a/runs")
                    .read_dir()
                    .unwrap()
                    .flatten()
                    .map(is_stripped),
            )
        };
        crate::support::wait_for("the copy to be stripped", || {
            (places() == [true]).then_some(())
        });
        suite.await_note("seen")
    };
    let first = seen("clean");
    assert!(
        first.starts_with("clean .: Relux.toml data many relux ..: suite "),
        "{first}"
    );
    assert_eq!(
        [seen("clean"), seen("other")],
        [first.clone(), first.replace("clean", "other")]
    );
}

#[test]
fn a_damaged_file_in_an_agents_cache_is_fetched_again() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("reads", "test $(cat data) = sound"));
    let _agent = fleet.agent("a");
    fleet.run(suite.write("data", "sound"), &[]).exits(0);
    fs::write(
        fleet
            .state("a")
            .join("blobs")
            .join(relux_model::Digest::of(b"sound").to_string()),
        "wrong",
    )
    .unwrap();
    fleet.run(&suite, &[]).exits(0);
}

#[test]
fn only_named_variables_travel_and_no_token_reaches_a_test() {
    let lines = [
        "let local := \"mine\"",
        "log(\"${NAMED} ${HOME} ${RELUX_TOKEN} ${local}\")",
        "> env > ${MEET}/env; pwd > ${MEET}/pwd",
        "match_ok()",
    ];
    let fleet = Fleet::start();
    let suite = Suite::new(&test("dumps", &lines));
    let _agent = fleet.agent("a");
    suite
        .manifest("[fleet]\nenv = [\"LISTED\"]")
        .write(".gitignore", ".env\n")
        .write("sub/keep", "");
    suite.write(".env", "FROM_FILE=${REFERENCED}-x\nAGENTS_HOME=${HOME}\n");
    let mut run = fleet.run_command(&suite, &["--env", "GIVEN=a=b", "--env", "PASSED"]);
    for name in ["NAMED", "LISTED", "PASSED", "REFERENCED", "SECRET", "local"] {
        run.env(name, format!("callers-{name}"));
    }
    run.current_dir(suite.root.join("sub")).finish().exits(0);

    let env = suite.await_note("env");
    let home = fleet.state("a").display().to_string();
    let has = |wanted: &str| env.lines().any(|line| line == wanted);
    assert!(
        ["NAMED", "LISTED", "PASSED"]
            .iter()
            .all(|name| has(&format!("{name}=callers-{name}"))),
        "{env}"
    );
    assert!(
        has("GIVEN=a=b") && has("FROM_FILE=callers-REFERENCED-x") && has("AGENT=a"),
        "{env}"
    );
    assert!(
        has(&format!("HOME={home}")) && has(&format!("AGENTS_HOME={home}")),
        "{env}"
    );
    assert!(
        !env.contains("SECRET") && !env.contains("callers-local") && !env.contains("relux1."),
        "{env}"
    );
    assert!(
        suite.await_note("pwd").starts_with(&home)
            && suite.await_note("pwd").ends_with("/suite/sub")
    );

    suite
        .command(&["run"])
        .env("NAMED", "shown")
        .env("SECRET", "hidden")
        .env("RELUX_TOKEN", "hidden-token")
        .finish()
        .exits(0);
    let events = suite.read_latest("logs/relux/tests/a/dumps/events.json");
    assert!(
        events.contains("shown")
            && !events.contains("hidden")
            && !suite.await_note("env").contains("hidden-token")
    );
}

#[test]
fn a_source_behind_a_link_out_of_the_suite_is_refused_by_name() {
    let suite = Suite::new(&("import common\n".to_owned() + &runs("fine", "true")));
    fs::write(suite.outside.join("common.relux"), "").unwrap();
    symlink(&suite.outside, suite.root.join("relux/lib")).unwrap();
    suite.run(&[]).exits(0);
    suite
        .run(&["--launch", "local:1"])
        .exits(1)
        .says("relux/lib/common.relux lies behind a link");
}

#[test]
fn a_variable_that_only_the_shell_names_gets_a_warning() {
    let suite = Suite::new(&runs("t", "test -z \"$API_KEY\""));
    let ending = suite
        .command(&["run", "--launch", "local:1"])
        .env("API_KEY", "hunter2")
        .finish()
        .exits(0);
    ending
        .says("a command uses $API_KEY, and your value of it stays here")
        .never_says("hunter2");
}
