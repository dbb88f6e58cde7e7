//! TCP ports that no other `relux` on this host will hand out.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

use socket2::{Domain, SockAddr, Socket, Type};

/// A claim on a port, until it is dropped or this process dies.
///
/// The claim is a socket in Linux's abstract namespace. That has the same reach as a port, the network namespace, is
/// shared by all users, and leaves no file behind.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _claim: Socket,
}

impl Port {
    /// `None` if every port of `range` is claimed or in use.
    pub fn claim(range: RangeInclusive<u16>) -> io::Result<Option<Self>> {
        if range.is_empty() {
            return Ok(None);
        }
        // A random start keeps a port from coming round again while its last user's connections linger.
        let first = fastrand::u16(range.clone());
        for number in (first..=*range.end()).chain(*range.start()..first) {
            let claim = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            if claim
                .bind(&SockAddr::unix(format!("\0relux-fleet/port/{number}"))?)
                .is_ok()
                && is_free(number)?
            {
                return Ok(Some(Self {
                    number,
                    _claim: claim,
                }));
            }
        }
        Ok(None)
    }

    pub fn number(&self) -> u16 {
        self.number
    }
}

/// Binds without `SO_REUSEADDR`, which std would set: the service under test may not set it either.
fn is_free(number: u16) -> io::Result<bool> {
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    Ok(probe
        .bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, number)).into())
        .is_ok())
}

/// From 1024 to just below the ports that the system gives to outgoing connections.
pub fn default_port_range() -> RangeInclusive<u16> {
    let ephemeral =
        std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    let first = ephemeral
        .split_whitespace()
        .next()
        .and_then(|first| first.parse::<u16>().ok());
    // Tuned hosts give all ports to outgoing connections. The usual range then beats having none.
    1024..=first.filter(|&first| first > 1024).unwrap_or(32768) - 1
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
    fn a_port_in_use_is_passed_over() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let number = listener.local_addr().unwrap().port();
        assert!(Port::claim(number..=number).unwrap().is_none());
    }
}
