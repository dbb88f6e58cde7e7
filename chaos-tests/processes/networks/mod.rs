//! A coordinator, a client and three agents on five hosts, with a bad network between them.
//!
//! These need iproute2, nftables and faketime, so only `.ci/run` runs them.

mod lan;

use std::fs;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{
    Finish, Fleet, Process, Suite, by_way_of, is_alive, runs, until_note, wait_for,
};
use lan::{Host, Lan};

const AGENTS: [&str; 3] = ["a", "b", "c"];

/// Large enough to take many packets, and for a transfer that breaks to be resumed.
const CARGO_BYTES: usize = 3 << 20;

/// Three tests, which wait for the note `go`. Each notes its shell's id, and hands back the file
/// that it was sent.
fn suite() -> Suite {
    let steps = "echo $AGENT $$$$ >> ${MEET}/starts; cp cargo ${__RELUX_TEST_ARTIFACTS}/$AGENT";
    let suite = Suite::new(
        &["x", "y", "z"]
            .map(|name| runs(name, &format!("{steps}; {}", until_note("go"))))
            .concat(),
    );
    fs::write(
        suite.root.join("cargo"),
        Vec::from_iter((0..CARGO_BYTES).map(|_| fastrand::u8(..))),
    )
    .unwrap();
    suite
}

fn coordinator(lan: &Lan, options: &[&str]) -> Fleet {
    let address = format!("{}:7440", lan.coordinator.ipv4);
    Fleet::start_at(
        &address,
        &lan.coordinator.entry_command(),
        tempfile::tempdir().unwrap(),
        options,
    )
}

fn agents(lan: &Lan, fleet: &Fleet) -> [Process; 3] {
    [0, 1, 2].map(|n| {
        Fleet::ready(
            lan.agents[n]
                .running(&fleet.agent_command(AGENTS[n]))
                .args(["--slots", "1"]),
        )
    })
}

/// Returns once each agent has a test.
fn begin(lan: &Lan, fleet: &Fleet, suite: &Suite) -> Process {
    let run = Process::start(&mut lan.client.running(&fleet.run_command(suite, &[])));
    await_starts(suite, 3);
    run
}

/// Each start's agent, and its shell's id.
fn await_starts(suite: &Suite, count: usize) -> Vec<(String, String)> {
    let starts = wait_for("tests to start", || {
        Some(suite.await_note("starts")).filter(|note| note.lines().count() >= count)
    });
    starts
        .lines()
        .flat_map(|line| line.split_once(' '))
        .map(|(agent, pid)| (agent.into(), pid.into()))
        .collect()
}

/// Every test has passed, with the one artifact of the agent that gave its verdict, and nothing of
/// it is alive.
#[track_caller]
fn assert_whole(suite: &Suite, starts: usize) {
    let tests = suite.summary().tests;
    let cargo = fs::read(suite.root.join("cargo")).unwrap();
    assert_eq!(
        Vec::from_iter(tests.iter().map(|test| test.outcome)),
        [OutcomeKind::Pass; 3]
    );
    for test in &tests {
        let artifacts = suite
            .latest()
            .join(test.log_dir.as_ref().unwrap())
            .join("artifacts");
        assert_eq!(fs::read_dir(&artifacts).unwrap().count(), 1);
        assert!(fs::read(artifacts.join(test.agent.as_ref().unwrap())).unwrap() == cargo);
    }
    let shells = await_starts(suite, starts);
    assert_eq!(
        (
            shells.len(),
            tests.iter().map(|test| test.attempts as usize).sum()
        ),
        (starts, starts)
    );
    wait_for("every shell to end", || {
        shells.iter().all(|(_, pid)| !is_alive(pid)).then_some(())
    });
}

/// Nothing but the network's fault differs from a healthy run.
fn run_through(lan: &Lan, fleet: &Fleet) -> (String, [Process; 3]) {
    let suite = suite();
    let agents = agents(lan, fleet);
    let run = begin(lan, fleet, &suite);
    suite.leave_note("go");
    let output = run.finish().exits(0).output;
    assert_whole(&suite, 3);
    (output, agents)
}

/// Agent `a` is cut off by `cut`. Its test runs elsewhere, and when it is back, its own attempt
/// counts for nothing.
fn lose_an_agent(cut: impl Fn(&Host, &Host)) {
    let lan = Lan::new();
    let suite = suite();
    let fleet = coordinator(&lan, &["--agent-timeout", "5s"]);
    let [cut_off, _b, _c] = agents(&lan, &fleet);
    let mut run = begin(&lan, &fleet, &suite);
    cut(&lan.coordinator, &lan.agents[0]);
    run.await_output("agent a was lost");
    suite.leave_note("go");
    await_starts(&suite, 4);
    for host in lan.hosts() {
        host.heal();
    }
    wait_for("it to come back", || {
        (cut_off.output().matches("agent a ready").count() == 2).then_some(())
    });
    run.finish().exits(0);
    assert_whole(&suite, 4);
    assert!(
        suite
            .summary()
            .tests
            .iter()
            .all(|test| test.agent.as_deref() != Some("a"))
    );
    wait_for("its spool to empty", || {
        (fs::read_dir(fleet.state("a/spool")).unwrap().count() == 0).then_some(())
    });
}

fn deafen(host: &Host, to: &Host) {
    host.drop_packets("input", &format!("ip saddr {}", to.ipv4));
}

fn partition(one: &Host, other: &Host) {
    deafen(one, other);
    deafen(other, one);
}

#[test]
#[ignore = "needs network tools"]
fn a_partitioned_agents_test_runs_elsewhere() {
    lose_an_agent(partition);
}

#[test]
#[ignore = "needs network tools"]
fn loss_in_one_direction_is_as_good_as_a_partition() {
    lose_an_agent(deafen);
    lose_an_agent(|coordinator, agent| deafen(agent, coordinator));
}

#[test]
#[ignore = "needs network tools"]
fn a_partitioned_agent_frees_a_limit_before_another_gets_it() {
    let hold = "flock -n ${MEET}/device sh -c \"echo $AGENT $$$$ >> ${MEET}/starts; test -e ${MEET}/go || sleep 600\"";
    let lan = Lan::new();
    let suite = Suite::new(&runs("exclusive", hold));
    suite.manifest("[[rule]]\ntests = \"**\"\ngroup = \"device\"\nlimit = 1");
    let fleet = coordinator(&lan, &["--agent-timeout", "4s"]);
    let _agents = agents(&lan, &fleet);
    let run = Process::start(&mut lan.client.running(&fleet.run_command(&suite, &[])));
    let (holder, _) = await_starts(&suite, 1).remove(0);
    partition(
        &lan.coordinator,
        &lan.agents[AGENTS.iter().position(|name| *name == holder).unwrap()],
    );
    wait_for("the loss", || {
        run.output().contains("was lost").then_some(())
    });
    suite.leave_note("go");
    run.finish().exits(0).says("stays taken");
    assert_ne!(suite.entry("exclusive").agent, Some(holder));
}

#[test]
#[ignore = "needs network tools"]
fn a_partitioned_client_reattaches() {
    let lan = Lan::new();
    let suite = suite();
    let fleet = coordinator(&lan, &["--agent-timeout", "5s"]);
    let _agents = agents(&lan, &fleet);
    let mut run = begin(&lan, &fleet, &suite);
    // The link breaks in the middle of the second test's files.
    lan.client.drop_packets(
        "input",
        &format!("quota over {} bytes", CARGO_BYTES * 3 / 2),
    );
    suite.leave_note("go");
    run.await_output("trying again");
    lan.client.heal();
    lan.client.drop_packets(
        "input",
        &format!("quota over {} bytes", CARGO_BYTES * 19 / 10),
    );
    run.finish().exits(0).says("the coordinator is back");
    assert!(
        !lan.client.has_dropped_packets(),
        "the transfer began again"
    );
    assert_whole(&suite, 3);
}

#[test]
#[ignore = "needs network tools"]
fn losing_one_packet_in_twenty_loses_nothing_else() {
    let lan = Lan::new();
    for host in lan.hosts() {
        host.drop_packets("input", "numgen random mod 100 < 5");
    }
    run_through(&lan, &coordinator(&lan, &[]));
    assert!(lan.hosts().all(Host::has_dropped_packets));
}

#[test]
#[ignore = "needs network tools"]
fn the_smallest_mtu_is_enough_for_udp() {
    for address in [
        |host: &Host| format!("{}:7440", host.ipv4),
        |host: &Host| format!("[{}]:7440", host.ipv6),
    ] {
        let lan = Lan::new();
        // The coordinator is not told, so what it sends beyond that size just vanishes.
        for host in lan.hosts().skip(1) {
            host.set_mtu(1280);
        }
        let fleet = Fleet::start_at(
            &address(&lan.coordinator),
            &lan.coordinator.entry_command(),
            tempfile::tempdir().unwrap(),
            &[],
        );
        lan.coordinator.drop_packets("input", "meta l4proto tcp");
        run_through(&lan, &fleet);
    }
}

#[test]
#[ignore = "needs network tools"]
fn with_udp_blocked_everything_goes_over_tcp_and_says_so() {
    let lan = Lan::new();
    let suite = suite();
    lan.coordinator.drop_packets("input", "meta l4proto udp");
    // A firewall on the sender's own host makes its calls fail, which is another way to be blocked.
    lan.agents[0].drop_packets("output", "meta l4proto udp");
    let fleet = coordinator(&lan, &[]);
    let agents = agents(&lan, &fleet);
    let mut run = begin(&lan, &fleet, &suite);
    let _fleet = fleet.restart(Signal::KILL);
    run.await_output("the coordinator is back");
    suite.leave_note("go");
    run.finish().exits(0).says("so this uses TCP");
    assert!(
        agents
            .iter()
            .all(|agent| agent.output().contains("this agent uses TCP"))
    );
    assert_whole(&suite, 3);
}

#[test]
#[ignore = "needs network tools"]
fn host_names_and_ipv6_work_with_clocks_an_hour_apart() {
    let lan = Lan::new();
    let suite = suite();
    let library = Command::new("faketime")
        .args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])
        .finish()
        .exits(0)
        .output;
    let clock = |offset: &str| {
        format!(
            "env LD_PRELOAD={} FAKETIME={offset} DONT_FAKE_MONOTONIC=1",
            library.trim()
        )
    };
    let ahead = clock("+1h");
    let wrapper = [lan.coordinator.entry_command(), ahead.split(' ').collect()].concat();
    let address = format!("[{}]:7440", lan.coordinator.ipv6);
    let mut fleet = Fleet::start_at(&address, &wrapper, tempfile::tempdir().unwrap(), &[]);

    // Nothing listens at the first of the name's addresses.
    let Host { ipv4, ipv6, .. } = &lan.coordinator;
    let hosts = suite.outside.join("hosts");
    fs::write(&hosts, format!("{ipv4} ci.test\n{ipv6} ci.test\n")).unwrap();
    fleet.address = "ci.test".into();
    let on = |host: &Host, offset: &str, command: Command| {
        let script = format!("mount --bind {} /etc/hosts && exec \"$@\"", hosts.display());
        let clock = clock(offset);
        let wrapper = [
            vec!["unshare", "--mount", "sh", "-c", &script, "sh"],
            clock.split(' ').collect(),
        ]
        .concat();
        host.running(&by_way_of(&wrapper, &command))
    };
    let agent = |n: usize| {
        on(
            &lan.agents[n],
            ["-1h", "+0", "+2h"][n],
            fleet.agent_command(AGENTS[n]),
        )
    };
    let _agents = [0, 1, 2].map(|n| Fleet::ready(&mut agent(n)));
    let run = Process::start(&mut on(&lan.client, "+0", fleet.run_command(&suite, &[])));
    await_starts(&suite, 3);
    suite.leave_note("go");
    run.finish().exits(0).never_says("TCP");
    assert_whole(&suite, 3);
    assert!(
        suite
            .summary()
            .tests
            .iter()
            .flat_map(|test| &test.timeline)
            .all(|span| span.end_ms < 30 * 60_000)
    );

    let listed = on(
        &lan.client,
        "+0",
        fleet.manage(&suite, "client", &["runs", "--format", "json"]),
    )
    .finish()
    .output;
    let submitted =
        serde_json::from_str::<serde_json::Value>(&listed).unwrap()["runs"][0]["submitted"]
            .as_u64();
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs();
    assert!(
        submitted.unwrap() > now + 30 * 60,
        "the coordinator's clock was not ahead"
    );
}
