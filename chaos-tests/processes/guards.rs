//! Tokens, secrets, and keeping tests away from an agent's own files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, runs, test, until_note, wait_for};

fn create(fleet: &Fleet, suite: &Suite, args: &[&str]) -> String {
    fleet
        .manage(suite, "admin", &["token", "create"])
        .args(args)
        .finish()
        .exits(0)
        .output
        .trim()
        .to_owned()
}

/// The files below `folder` that hold these bytes.
fn holding(folder: &Path, wanted: &[u8]) -> Vec<String> {
    let files = Command::new("find")
        .arg(folder)
        .args(["-type", "f"])
        .output()
        .unwrap()
        .stdout;
    let holds = |file: &&str| {
        fs::read(file).is_ok_and(|bytes| bytes.windows(wanted.len()).any(|window| window == wanted))
    };
    String::from_utf8(files)
        .unwrap()
        .lines()
        .filter(holds)
        .map(str::to_owned)
        .collect()
}

#[test]
fn only_an_admin_manages_the_fleet_and_only_an_owner_sees_a_run() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("fine", "true"));
    let create_one = ["token", "create", "--name", "x", "--role", "admin"];
    for args in [
        &create_one[..],
        &["token", "list"],
        &["token", "revoke", "agent"],
        &["drain", "a"],
    ] {
        fleet
            .manage(&suite, "client", args)
            .finish()
            .exits(1)
            .says("needs an admin's token");
    }
    fleet
        .manage(&suite, "agent", &["status"])
        .finish()
        .exits(1)
        .says("its role is `agent`");
    fleet
        .agent_command("a")
        .env("RELUX_TOKEN", fleet.token("admin"))
        .finish()
        .exits(1)
        .says("this needs `agent`");

    let other = create(&fleet, &suite, &["--name", "other", "--role", "client"]);
    let id = fleet
        .run(&suite, &["--detach"])
        .output
        .lines()
        .next()
        .unwrap()
        .to_owned();
    for action in ["watch", "fetch", "cancel"] {
        let mut command = fleet.manage(&suite, "client", &[action, &id]);
        command
            .env("RELUX_TOKEN", &other)
            .finish()
            .exits(1)
            .says("belongs to the token `client`");
    }
    fleet
        .manage(&suite, "admin", &["cancel", &id])
        .finish()
        .exits(0);
    let again = ["token", "create", "--name", "other", "--role", "agent"];
    fleet
        .manage(&suite, "admin", &again)
        .finish()
        .exits(1)
        .says("already");
}

#[test]
fn a_token_is_stored_hashed_and_revoking_it_closes_its_links() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let token = create(
        &fleet,
        &suite,
        &["--name", "rack-1", "--role", "agent", "--expires", "30d"],
    );
    let secret = token.rsplit('.').next().unwrap();
    for form in [
        secret.as_bytes(),
        &secret.parse::<relux_model::Digest>().unwrap().0,
    ] {
        assert_eq!(holding(&fleet.state("coordinator"), form), [""; 0]);
    }
    fleet
        .manage(&suite, "admin", &["token", "list"])
        .finish()
        .exits(0)
        .says("rack-1")
        .never_says(secret);
    let agent = Fleet::ready(fleet.agent_command("a").env("RELUX_TOKEN", &token));
    fleet
        .manage(&suite, "admin", &["token", "revoke", "rack-1"])
        .finish()
        .exits(0);
    agent.finish().exits(1).says("the token no longer holds");
    let fleet = fleet.restart(Signal::KILL);
    fleet
        .agent_command("a")
        .env("RELUX_TOKEN", &token)
        .finish()
        .exits(1)
        .says("it has been revoked");
}

#[test]
fn a_token_expires_even_while_it_is_in_use() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let token = create(
        &fleet,
        &suite,
        &["--name", "brief", "--role", "agent", "--expires", "2s"],
    );
    fleet
        .agent_command("a")
        .env("RELUX_TOKEN", &token)
        .finish()
        .exits(1)
        .says("it has expired");
}

#[test]
fn a_fleet_with_no_admin_left_gets_one_at_its_next_start() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let client = fleet.token("client");
    fleet
        .manage(&suite, "admin", &["token", "revoke", "admin"])
        .finish()
        .exits(0);
    fleet
        .manage(&suite, "admin", &["token", "list"])
        .finish()
        .exits(1);
    let fleet = fleet.restart(Signal::TERM);
    fleet
        .manage(&suite, "admin", &["token", "list"])
        .finish()
        .exits(0);
    assert_eq!(fleet.token("client"), client);
}

#[test]
fn forwarded_values_are_erased_when_the_run_ends() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs(
        "held",
        &format!("echo > ${{MEET}}/began; {}", until_note("go")),
    ));
    let _agent = fleet.agent("a");
    let run = Process::start(&mut fleet.run_command(&suite, &["--env", "PASS=tangerine"]));
    suite.await_note("began");
    let as_stored = serde_json::to_vec(b"tangerine").unwrap();
    assert_eq!(holding(&fleet.state("coordinator"), &as_stored).len(), 1);
    suite.leave_note("go");
    run.finish().exits(0);
    let is_gone = |form: &[u8]| holding(&fleet.state(""), form).is_empty();
    wait_for("the value to be erased", || {
        (is_gone(&as_stored) && is_gone(b"tangerine")).then_some(())
    });
}

#[test]
fn a_secret_is_masked_everywhere_even_when_split_across_reads() {
    const SECRET: &str = "tangerine-\"quoted\"-kumquat-1234";
    let slowly = "> printf %s \"$PASS\" | fold -w3 | while read -r p || test \"$p\"; do printf %s \"$p\"; sleep 0.01; done; echo";
    let lines = [
        slowly,
        "<= ${PASS}",
        "let copy := PASS",
        "> echo 'key ${PASS} ${FROM_FILE} here'",
        "<~1s= key ${PASS}x here",
    ];
    let fleet = Fleet::start();
    let suite =
        Suite::new(&(test("leaks", &lines) + "# skip if PASS\n" + &runs("skipped", "true")));
    suite
        .manifest("[fleet]\nsecrets = [\"PASS\", \"FROM_FILE\"]")
        .write(".env", "FROM_FILE=persimmon\n");
    let _agent = fleet.agent("a");
    for mut command in [
        suite.command(&["run", "--tap", "--junit"]),
        fleet.run_command(&suite, &["--tap", "--junit"]),
    ] {
        let ending = command
            .env("PASS", SECRET)
            .finish()
            .exits(1)
            .says(&format!("key {}x here", "*".repeat(SECRET.len())));
        for piece in ["tangerine", "kumquat", "persimmon"] {
            assert!(!ending.output.contains(piece), "{}", ending.output);
            assert_eq!(
                holding(&suite.root.join("relux/out"), piece.as_bytes()),
                [""; 0]
            );
        }
    }
}

#[test]
fn run_as_keeps_a_test_from_the_token_and_the_cache() {
    let fleet = Fleet::start();
    let agent = |file: &Path| {
        let mut command = fleet.agent_command("a");
        command
            .args(["--run-as", "nobody", "--token-file"])
            .arg(file)
            .env("STATE", fleet.state("a"))
            .env("TOKEN", file);
        command
    };
    let private = fleet.state("coordinator/agent.token");
    if !rustix::process::geteuid().is_root() {
        agent(&private).finish().exits(1).says("started as root");
        return;
    }
    fs::set_permissions(fleet.state(""), fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(fleet.state("open.token"), fleet.token("agent")).unwrap();
    fs::set_permissions(fleet.state("open.token"), fs::Permissions::from_mode(0o644)).unwrap();
    agent(&fleet.state("open.token"))
        .finish()
        .exits(1)
        .says("can read");

    let tests = [
        runs(
            "who",
            "test $(id -un) = nobody && test $(id -G) = $(id -g) && touch mine && echo x > ${__RELUX_TEST_ARTIFACTS}/x",
        ),
        runs(
            "token",
            "test -n \"$TOKEN\" && ! cat $TOKEN && ! cat /proc/${AGENT_PID}/environ /proc/${AGENT_PID}/task/*/environ | grep -a TOKEN",
        ),
        runs(
            "cache",
            "test -d $STATE/blobs && ! ls $STATE/blobs && ! touch $STATE/blobs/x && ! ls $STATE/spool",
        ),
    ];
    let agent = Fleet::ready(&mut agent(&private));
    let suite = Suite::new(&tests.concat());
    let run = |args: &[&str]| {
        fleet
            .run_command(&suite, args)
            .env("AGENT_PID", agent.id().to_string())
            .finish()
    };
    run(&[]).exits(0);
    assert_eq!(
        suite.read_latest("logs/relux/tests/a/who/artifacts/x"),
        "x\n"
    );
    wait_for("the workspace to go", || {
        (fs::read_dir(fleet.state("a/runs")).unwrap().count() == 0).then_some(())
    });

    // The agent itself must not follow a link that a test leaves.
    suite.write(
        "relux/tests/a.relux",
        &runs(
            "lure",
            "cd ${__RELUX_RUN_ARTIFACTS}/../..; d=$(ls); mv $d gone; ln -s $STATE $d",
        ),
    );
    run(&["--agent-wait", "0s"]);
    assert_eq!(
        holding(&suite.root.join("relux/out"), b"relux-fleet agent"),
        [""; 0]
    );
}
