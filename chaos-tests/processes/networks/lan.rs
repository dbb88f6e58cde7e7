//! Hosts in network namespaces, joined by a bridge in one more. Nothing leads out of them, and they
//! need no root.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::support::{Finish, by_way_of};

/// A namespace that lasts as long as its holder's input is open, and so no longer than this
/// process.
pub struct Host {
    holder: Child,
    pid: String,
    /// From the ranges that are reserved for documentation.
    pub ipv4: String,
    pub ipv6: String,
}

impl Host {
    fn hold(unshare: &[&str], number: usize) -> Self {
        let mut command = Command::new(unshare[0]);
        command
            .args(&unshare[1..])
            .args(["sh", "-c", "echo && exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut holder = command.spawn().unwrap();
        let said = BufReader::new(holder.stdout.take().unwrap())
            .read_line(&mut String::new())
            .unwrap();
        assert_eq!(said, 1, "cannot make a network namespace");
        let ipv4 = format!("192.0.2.{number}");
        let ipv6 = format!("2001:db8::{number}");
        Self {
            pid: holder.id().to_string(),
            holder,
            ipv4,
            ipv6,
        }
    }

    /// The start of a command line that runs the rest on this host.
    pub fn entry_command(&self) -> Vec<&str> {
        vec![
            "nsenter",
            "--target",
            &self.pid,
            "--user",
            "--net",
            "--preserve-credentials",
        ]
    }

    pub fn running(&self, command: &Command) -> Command {
        by_way_of(&self.entry_command(), command)
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let mut command = Command::new("sh");
        command
            .args(["-ec", script])
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        self.running(&command).finish().exits(0).output
    }

    /// Drops the packets that arrive (`input`) or leave (`output`), and match this nftables
    /// expression.
    pub fn drop_packets(&self, hook: &str, matching: &str) {
        let chain = format!(
            "chain {hook} {{ type filter hook {hook} priority 0; {matching} counter drop; }}"
        );
        self.sh(&format!("nft 'table inet faults {{ {chain}; }}'"));
    }

    /// Shows that a fault was real.
    pub fn has_dropped_packets(&self) -> bool {
        self.sh("nft list ruleset")
            .split("counter packets ")
            .skip(1)
            .any(|count| !count.starts_with('0'))
    }

    pub fn heal(&self) {
        self.sh("nft flush ruleset");
    }

    /// The longest that its packets may be, as far as it knows.
    pub fn set_mtu(&self, bytes: usize) {
        self.sh(&format!("ip link set eth0 mtu {bytes}"));
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.holder.wait();
    }
}

pub struct Lan {
    pub coordinator: Host,
    pub client: Host,
    pub agents: [Host; 3],
    _bridge: Host,
}

impl Lan {
    pub fn new() -> Self {
        let bridge = Host::hold(&["unshare", "--map-root-user", "--net"], 0);
        bridge.sh("ip link add lan type bridge; ip link set lan up");
        let host = |n: usize| {
            let host = Host::hold(
                &[bridge.entry_command(), vec!["unshare", "--net"]].concat(),
                n,
            );
            let Host {
                pid, ipv4, ipv6, ..
            } = &host;
            bridge.sh(&format!(
                "ip link add to{n} type veth peer name eth0 netns {pid}; ip link set to{n} master lan up"
            ));
            host.sh(&format!(
                "ip address add {ipv4}/24 dev eth0; ip address add {ipv6}/64 dev eth0 nodad"
            ));
            host.sh("ip link set lo up; ip link set eth0 up");
            assert_ne!(network_of(pid), network_of("self"));
            host
        };
        Self {
            coordinator: host(1),
            client: host(2),
            agents: [3, 4, 5].map(host),
            _bridge: bridge,
        }
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        [&self.coordinator, &self.client]
            .into_iter()
            .chain(&self.agents)
    }
}

fn network_of(pid: &str) -> std::path::PathBuf {
    fs::read_link(format!("/proc/{pid}/ns/net")).unwrap()
}
