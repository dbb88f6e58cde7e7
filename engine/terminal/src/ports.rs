//! TCP ports that no other `relux` on this host will hand out.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

use relux_model::{Blame, Fault};
use socket2::{Domain, SockAddr, Socket, Type};

/// The first port that needs no privilege.
const FIRST_UNPRIVILEGED: u16 = 1024;

/// The first port that Linux gives to outgoing connections, unless it has been tuned.
const USUAL_FIRST_EPHEMERAL: u16 = 32768;

/// The host has no socket to spare for claiming or trying a port.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct PortError(#[from] io::Error);

impl Blame for PortError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// A claim on a port, until it is dropped or this process dies.
///
/// The claim is a socket in Linux's abstract namespace. That has the same reach as a port, the
/// network namespace, is shared by all users, and leaves no file behind.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _claim: Socket,
}

impl Port {
    /// Claims a free port of `range`. Returns `None` if every one is claimed or in use.
    pub fn claim(range: RangeInclusive<u16>) -> Result<Option<Self>, PortError> {
        if range.is_empty() {
            return Ok(None);
        }
        // A random start keeps a port from coming round again while its last user's connections
        // linger.
        let first = fastrand::u16(range.clone());
        for number in (first..=*range.end()).chain(*range.start()..first) {
            let claim = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            let name = SockAddr::unix(format!("\0relux-fleet/port/{number}"))?;
            let is_claimed = claim.bind(&name).is_ok();
            if is_claimed && is_free(number)? {
                return Ok(Some(Self {
                    number,
                    _claim: claim,
                }));
            }
        }
        Ok(None)
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.number
    }
}

/// Whether nothing uses this port. It binds without `SO_REUSEADDR`, which std would set: the
/// service under test may not set it either.
fn is_free(number: u16) -> io::Result<bool> {
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    let address = SocketAddr::from((Ipv4Addr::UNSPECIFIED, number));
    Ok(probe.bind(&address.into()).is_ok())
}

/// The ports to claim from by default: from 1024 to just below those that the system gives to
/// outgoing connections.
pub fn default_port_range() -> RangeInclusive<u16> {
    // A host without this file is taken to have the usual range.
    let ephemeral =
        std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    range_below(&ephemeral)
}

/// The unprivileged ports below `ephemeral`, which is a range as the system writes it.
fn range_below(ephemeral: &str) -> RangeInclusive<u16> {
    let first_ephemeral = ephemeral
        .split_whitespace()
        .next()
        .and_then(|first| first.parse::<u16>().ok())
        // Tuned hosts give all ports to outgoing connections. The usual range then beats having
        // none.
        .filter(|&first| first > FIRST_UNPRIVILEGED)
        .unwrap_or(USUAL_FIRST_EPHEMERAL);
    FIRST_UNPRIVILEGED..=first_ephemeral - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claimed_port_is_not_handed_out_again() {
        let port = Port::claim(default_port_range()).unwrap().unwrap();
        assert!(
            Port::claim(port.number()..=port.number())
                .unwrap()
                .is_none()
        );
    }

    #[test]
    fn the_default_range_ends_below_the_ephemeral_ports_unless_that_leaves_none() {
        assert_eq!(range_below("20000\t60999\n"), 1024..=19999);
        assert_eq!(range_below("1024\t65535\n"), 1024..=32767);
        assert_eq!(range_below(""), 1024..=32767);
    }

    #[test]
    fn a_port_in_use_is_passed_over() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let number = listener.local_addr().unwrap().port();
        assert!(Port::claim(number..=number).unwrap().is_none());
    }
}
