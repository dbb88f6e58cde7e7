//! `--isolation full`.
//!
//! Whether this host can isolate is asked of util-linux's `unshare`, and never of the product: a
//! product that wrongly refused would otherwise excuse its own tests. Where the host cannot, each
//! test checks the product's refusal and says that it did not run, or fails if `CI` is set.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Signal, geteuid};

use crate::support::{Finish, Fleet, Process, Suite, by_way_of, runs, test, wait_for};

const FULL: [&str; 2] = ["--isolation", "full"];
const NOBODY: u32 = 65534;

/// Mounts an overlay without privilege, as a sandbox does. It runs in the new namespaces.
const MOUNT_OVERLAY: &str = "mount -t tmpfs tmpfs /tmp && cd /tmp \
    && mkdir lower upper work view \
    && mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,userxattr overlay view";

/// The user who runs the product.
#[derive(Clone, Copy, PartialEq)]
enum User {
    /// The one who runs these tests.
    Current,
    Nobody,
}

impl User {
    fn unprivileged() -> Self {
        if geteuid().is_root() {
            Self::Nobody
        } else {
            Self::Current
        }
    }

    /// `relux run`, as this user. `nobody` is given the suite, and a copy of the binary in a folder
    /// that it can reach.
    fn run_command(self, suite: &Suite) -> Command {
        if self == Self::Current {
            return suite.command(&["run"]);
        }

        let binary = suite.outside.join("relux");
        // Not `fs::copy`: another test's child could inherit the open file, and keep it from being
        // run.
        Command::new("cp")
            .arg(env!("CARGO_BIN_EXE_relux"))
            .arg(&binary)
            .finish()
            .exits(0);
        Command::new("chown")
            .args(["-R", &format!("{NOBODY}:{NOBODY}")])
            .arg(suite.root.parent().unwrap())
            .finish()
            .exits(0);

        let mut command = Command::new(binary);
        command
            .arg("run")
            .env_clear()
            .env("PATH", "/usr/local/bin:/usr/bin:/bin")
            .current_dir(&suite.root)
            .uid(NOBODY)
            .gid(NOBODY);
        command
    }

    /// What the host says when it denies this user a sandbox's namespaces or mounts. `None` if it
    /// allows them.
    fn denial(self) -> Option<String> {
        let mut unshare = Command::new("unshare");
        unshare
            .args(["--map-root-user", "--net", "--ipc"])
            .args(["--pid", "--fork", "--mount-proc"])
            .args(["sh", "-c", MOUNT_OVERLAY])
            .current_dir("/");
        if self == Self::Nobody {
            unshare.uid(NOBODY).gid(NOBODY);
        }

        let output = unshare
            .output()
            .expect("these tests need `unshare`, from util-linux");
        if output.status.success() {
            return None;
        }
        Some(String::from_utf8_lossy(&output.stderr).trim().to_owned())
    }

    /// Whether the host lets this user isolate tests. If not, the product must say so too.
    fn can_isolate(self) -> bool {
        let Some(denial) = self.denial() else {
            return true;
        };

        let suite = Suite::new(&runs("never runs", "true"));
        self.run_command(&suite)
            .args(FULL)
            .finish()
            .exits(1)
            .says("full isolation is not available")
            .never_says("test result");
        assert!(
            std::env::var_os("CI").is_none(),
            "CI is set, and this host cannot isolate tests: {denial}"
        );

        // Not `eprintln!`, whose output is hidden for a test that passes.
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("a test");
        let notice = format!("NOT RUN under full isolation: {name}: {denial}\n");
        io::stderr().write_all(notice.as_bytes()).unwrap();
        false
    }
}

/// Whether a test can use `--isolation full` on this host. The product has no say in that.
pub fn is_available() -> bool {
    User::Current.can_isolate()
}

/// The same command, run where no more user namespaces can be made.
fn without_namespaces(command: &Command) -> Command {
    let script = "echo 0 > /proc/sys/user/max_user_namespaces && exec \"$@\"";
    by_way_of(&["unshare", "-Ur", "sh", "-c", script, "sh"], command)
}

/// Every path in a suite but its output, with a checksum for each file.
fn listing(root: &Path) -> String {
    let script = "find . -path ./relux/out -prune -o -type f -exec cksum {} + -o -print | sort";
    Command::new("sh")
        .args(["-c", script])
        .current_dir(root)
        .finish()
        .exits(0)
        .output
}

/// A suite of sixteen tests, each of which listens on port 9000 and changes the suite's files.
fn clashing_suite() -> Suite {
    let server = "#!/usr/bin/env python3\n\
        import socket\n\
        s = socket.create_server(('127.0.0.1', 9000))\n\
        print('listening', flush=True)\n\
        input()\n";
    let scribble =
        "mkdir made /tmp/made && rm -r data && echo changed >> Relux.toml; echo status-$?";
    // Each waits for all the others, so they do hold the port at the same time.
    let meet = "cd ${__RELUX_RUN_ARTIFACTS}; touch ${__RELUX_TEST_ID}; \
        until test $(ls | wc -l) = 16; do sleep 0.1; done";

    let mut source = "effect Server {
        expose shell s
        shell s {
            != Error
            > ./serve
            <= listening
        }
    }\n"
    .to_owned();
    for number in 0..16 {
        source += &format!(
            "test t{number} {{
                start Server
                shell c {{
                    > {scribble}
                    <? ^status-(\\d)$
                    $1 = 0
                    match_prompt()
                    > {meet}
                    match_ok()
                }}
            }}\n"
        );
    }

    let suite = Suite::new(&source);
    suite.write("serve", server).write("data/deep/file", "x");
    suite
}

#[test]
fn sixteen_tests_share_port_9000_as_an_unprivileged_user_and_change_nothing() {
    let user = User::unprivileged();
    if !user.can_isolate() {
        return;
    }

    let suite = clashing_suite();
    let mut command = user.run_command(&suite);
    command.args(["-j", "16"]).args(FULL);

    let before = listing(&suite.root);
    command.finish().exits(0).says("16 passed");
    assert_eq!(listing(&suite.root), before);
}

#[test]
fn a_test_sees_only_its_own_processes_network_and_tmp() {
    if !is_available() {
        return;
    }

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let own_network = format!(
        "! grep -i :{port:04x} /proc/net/tcp && test $(grep -c : /proc/net/dev) = \
         $(grep -cE 'lo:|tunl0:|sit0:|tnl0:|gre|erspan|vti' /proc/net/dev)"
    );
    let marker = tempfile::NamedTempFile::new_in("/tmp").unwrap();
    let own_tmp = format!("test ! -e {} && mktemp", marker.path().display());
    let user = geteuid().as_raw();
    let same_user = format!(
        "test $(id -u) = {user} && $__RELUX --version && echo kept > $__RELUX_TEST_ARTIFACTS/file"
    );
    let tests = [
        runs("processes", "test $(ls -d /proc/[0-9]* | wc -l) -lt 12"),
        runs("network", &own_network),
        runs("tmp", &own_tmp),
        runs("itself", &same_user),
    ];
    let suite = Suite::new(&tests.concat());
    suite.manifest("[isolation]\nmode = \"full\"");

    // The second makes the overlay's own folder lie inside the suite, where only memory can hold
    // the changes.
    for scratch in [&suite.outside, &suite.root.join("relux")] {
        suite
            .command(&["run"])
            .env("TMPDIR", scratch)
            .finish()
            .exits(0)
            .says("4 passed");
        assert_eq!(
            suite.read_latest("logs/relux/tests/a/itself/artifacts/file"),
            "kept\n"
        );
        for entry in fs::read_dir(scratch).unwrap() {
            let name = entry.unwrap().file_name();
            assert!(!name.to_string_lossy().contains("sandbox"), "{name:?}");
        }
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

    let start_daemon =
        "> mkfifo $__RELUX_RUN_ARTIFACTS/pipe; setsid sleep 600 > $__RELUX_RUN_ARTIFACTS/pipe";
    let suite = Suite::new(&test("hangs", &[start_daemon, "<= never"]));
    let run = Process::start(
        suite
            .command(&["run"])
            .args(FULL)
            .env("TMPDIR", &suite.outside),
    );
    let mut pipe = wait_for("the daemon", || {
        File::open(suite.latest().join("artifacts/pipe")).ok()
    });

    run.signal(Signal::KILL);
    // The pipe ends when the daemon does.
    assert_eq!(io::copy(&mut pipe, &mut io::sink()).unwrap(), 0);
    wait_for("its folder to go", || {
        (suite.outside.read_dir().unwrap().count() == 0).then_some(())
    });
}

#[test]
fn where_it_cannot_be_had_the_error_gives_the_cure_and_the_fleet_routes_round() {
    if !is_available() {
        return;
    }

    let suite = Suite::new(&(runs("one", "true") + &runs("two", "true")));
    without_namespaces(suite.command(&["run"]).args(FULL))
        .finish()
        .exits(1)
        .says("full isolation is not available: cannot create user namespaces")
        .says("max_user_namespaces")
        .never_says("test result");

    let fleet = Fleet::start();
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
    // Both slots are used, although `jobs` is 1.
    assert_eq!(suite.entry("one").timeline[0].slot, 0);
    assert_eq!(suite.entry("two").timeline[0].slot, 1);
}
