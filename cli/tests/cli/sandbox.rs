//! `--isolation full`. On a host without user namespaces these tests say so and pass, unless `CI` is set.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, runs, test, wait_for};

const FULL: [&str; 2] = ["--isolation", "full"];
const NOBODY: u32 = 65534;

pub fn is_available() -> bool {
    let ending = Suite::new("").run(&FULL);
    if ending.code != Some(0) {
        assert!(std::env::var_os("CI").is_none(), "{}", ending.output);
        eprintln!("not tested: {}", ending.output);
    }
    ending.code == Some(0)
}

/// Runs `command` where no more user namespaces can be made.
fn without_namespaces(command: &Command) -> Command {
    let mut wrapped = Command::new("unshare");
    wrapped.args([
        "-Ur",
        "sh",
        "-c",
        "echo 0 > /proc/sys/user/max_user_namespaces && exec \"$@\"",
        "sh",
    ]);
    wrapped
        .arg(command.get_program())
        .args(command.get_args())
        .envs(
            command
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        );
    wrapped.current_dir(command.get_current_dir().unwrap_or(Path::new("/")));
    wrapped
}

fn listing(root: &Path) -> Vec<u8> {
    let script = "find . -path ./relux/out -prune -o -type f -exec cksum {} + -o -print | sort";
    Command::new("sh")
        .args(["-c", script])
        .current_dir(root)
        .output()
        .unwrap()
        .stdout
}

#[test]
fn sixteen_tests_share_port_9000_as_an_unprivileged_user_and_change_nothing() {
    if !is_available() {
        return;
    }
    let effect =
        "effect Server {\nexpose shell s\nshell s {\n!= Error\n> ./serve\n<= listening\n}\n}\n";
    let serve = "#!/usr/bin/env python3\nimport socket\ns = socket.create_server(('127.0.0.1', 9000))\nprint('listening', flush=True)\ninput()\n";
    // Each waits for all the others, so they do hold the port at the same time.
    let meet = "cd ${__RELUX_RUN_ARTIFACTS}; touch ${__RELUX_TEST_ID}; until test $(ls | wc -l) = 16; do sleep 0.1; done";
    let scribble =
        "mkdir made /tmp/made && rm -r data && echo changed >> Relux.toml; echo status-$?";
    let one = |n| {
        format!(
            "test t{n} {{\nstart Server\nshell c {{\n> {scribble}\n<? ^status-(\\d)$\n$1 = 0\nmatch_prompt()\n> {meet}\nmatch_ok()\n}}\n}}\n"
        )
    };
    let suite = Suite::new(&(effect.to_owned() + &(0..16).map(one).collect::<String>()));
    suite.write("serve", serve).write("data/deep/file", "x");

    let mut command = suite.command(&["run", "-j", "16"]);
    if rustix::process::geteuid().is_root() {
        let (home, binary) = (suite.root.parent().unwrap(), suite.outside.join("relux"));
        assert!(
            Command::new("cp")
                .arg(env!("CARGO_BIN_EXE_relux"))
                .arg(&binary)
                .status()
                .unwrap()
                .success()
        );
        assert!(
            Command::new("chown")
                .args(["-R", &format!("{NOBODY}:{NOBODY}")])
                .arg(home)
                .status()
                .unwrap()
                .success()
        );
        command = Command::new(binary);
        command
            .args(["run", "-j", "16"])
            .env_clear()
            .env("PATH", "/usr/local/bin:/usr/bin:/bin")
            .current_dir(&suite.root)
            .uid(NOBODY)
            .gid(NOBODY);
    }
    let before = listing(&suite.root);
    command.args(FULL).finish().exits(0).says("16 passed");
    assert_eq!(listing(&suite.root), before);
}

#[test]
fn a_test_sees_only_its_own_processes_network_and_tmp() {
    if !is_available() {
        return;
    }
    let (listener, marker) = (
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
        tempfile::NamedTempFile::new_in("/tmp").unwrap(),
    );
    let tests = [
        runs("processes", "test $(ls -d /proc/[0-9]* | wc -l) -lt 12"),
        runs(
            "network",
            &format!(
                "! grep -i :{:04x} /proc/net/tcp && test $(grep -c : /proc/net/dev) = $(grep -cE 'lo:|tunl0:|sit0:|tnl0:|gre|erspan|vti' /proc/net/dev)",
                listener.local_addr().unwrap().port()
            ),
        ),
        runs(
            "tmp",
            &format!("test ! -e {} && mktemp", marker.path().display()),
        ),
        runs(
            "itself",
            &format!(
                "test $(id -u) = {} && $__RELUX --version && echo kept > $__RELUX_TEST_ARTIFACTS/file",
                rustix::process::geteuid().as_raw()
            ),
        ),
    ];
    let suite = Suite::new(&tests.concat());
    // The second makes the overlay's own folder lie inside the suite, where only memory can hold the changes.
    for scratch in [&suite.outside, &suite.root.join("relux")] {
        suite
            .manifest("[isolation]\nmode = \"full\"")
            .command(&["run"])
            .env("TMPDIR", scratch)
            .finish()
            .exits(0)
            .says("4 passed");
        assert_eq!(
            suite.read_latest("logs/relux/tests/a/itself/artifacts/file"),
            "kept\n"
        );
        assert!(
            fs::read_dir(scratch)
                .unwrap()
                .flatten()
                .all(|entry| !entry.file_name().to_string_lossy().contains("sandbox"))
        );
    }
    suite
        .run(&["--isolation", "process"])
        .exits(1)
        .says("tmp: FAILED")
        .says("network: FAILED");
}

#[test]
fn a_killed_relux_leaves_no_sandbox_behind() {
    if !is_available() {
        return;
    }
    let suite = Suite::new(&test(
        "hangs",
        &[
            "> mkfifo $__RELUX_RUN_ARTIFACTS/pipe; setsid sleep 600 > $__RELUX_RUN_ARTIFACTS/pipe",
            "<= never",
        ],
    ));
    let run = Process::start(
        suite
            .command(&["run"])
            .args(FULL)
            .env("TMPDIR", &suite.outside),
    );
    let mut pipe = wait_for("the daemon", || {
        fs::File::open(suite.latest().join("artifacts/pipe")).ok()
    });
    run.signal(Signal::KILL);
    // The pipe ends when the daemon does.
    assert_eq!(std::io::copy(&mut pipe, &mut std::io::sink()).unwrap(), 0);
    wait_for("its folder to go", || {
        (suite.outside.read_dir().unwrap().count() == 0).then_some(())
    });
}

#[test]
fn where_it_cannot_be_had_the_error_gives_the_cure_and_the_fleet_routes_round() {
    if !is_available() {
        return;
    }
    let (fleet, suite) = (
        Fleet::start(),
        Suite::new(&(runs("one", "true") + &runs("two", "true"))),
    );
    let refused = without_namespaces(suite.command(&["run"]).args(FULL))
        .finish()
        .exits(1);
    refused
        .says("full isolation is not available: cannot create user namespaces")
        .says("max_user_namespaces")
        .never_says("test result");

    let _unable = Fleet::ready(&mut without_namespaces(&fleet.agent_command("unable")));
    fleet
        .run(&suite, &["--isolation", "full", "--agent-wait", "0s"])
        .exits(3)
        .says("unable: full isolation is not available");
    let _able = Fleet::ready(fleet.agent_command("able").args(["--slots", "2"]));
    fleet
        .run(&suite, &FULL)
        .exits(0)
        .says("Agents: able (2 tests)");
    // Although jobs is 1.
    assert_eq!(
        ["one", "two"].map(|name| suite.entry(name).timeline[0].slot),
        [0, 1]
    );
}
