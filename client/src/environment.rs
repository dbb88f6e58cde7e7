//! Which of the caller's variables go to the agents.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use relux_model::trace::{TRACEPARENT, TRACESTATE};

/// These describe the machine and the account. An agent's own values are the right ones, even if
/// the suite names them.
const OF_THE_HOST: [&str; 17] = [
    "PATH",
    "HOME",
    "USER",
    "LOGNAME",
    "SHELL",
    "TMPDIR",
    "PWD",
    "OLDPWD",
    "HOSTNAME",
    "LANG",
    "LANGUAGE",
    "TERM",
    "TZ",
    "DISPLAY",
    "SSH_AUTH_SOCK",
    "LD_LIBRARY_PATH",
    "DBUS_SESSION_BUS_ADDRESS",
];

/// A value of `--env` that has no name.
#[derive(Debug, thiserror::Error)]
#[error("--env takes NAME or NAME=VALUE, and the name is missing")]
pub struct NamelessVariable;

/// One of the caller's search paths, for an agent that is launched with the caller's variables.
pub(crate) struct SearchPath {
    pub name: &'static str,
    pub callers: OsString,
    /// The same, less the folders in the caller's checkout.
    pub agents: OsString,
}

/// Whether a variable describes the machine or the account, and so never travels by itself.
pub(crate) fn is_of_the_host(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| {
        OF_THE_HOST.contains(&name) || name.starts_with("LC_") || name.starts_with("XDG_")
    })
}

/// The values of `--env NAME[=VALUE]`. A bare name that the caller has not set gives nothing.
pub fn given_variables(
    arguments: &[OsString],
) -> Result<Vec<(OsString, OsString)>, NamelessVariable> {
    let mut given = Vec::new();
    for argument in arguments {
        let mut parts = argument
            .as_bytes()
            .splitn(2, |&byte| byte == b'=')
            .map(OsStr::from_bytes);
        let name = parts
            .next()
            .filter(|name| !name.is_empty())
            .ok_or(NamelessVariable)?;
        let value = match parts.next() {
            Some(value) => Some(value.to_owned()),
            None => std::env::var_os(name),
        };
        if let Some(value) = value {
            given.push((name.to_owned(), value));
        }
    }
    Ok(given)
}

/// The variables that the suite names, those that the manifest lists, and those given with `--env`.
pub(crate) fn to_forward(
    named: BTreeSet<&str>,
    listed: &[String],
    given: Vec<(OsString, OsString)>,
) -> Vec<(OsString, OsString)> {
    let is_wanted = |name: &OsStr| {
        let is_listed = listed.iter().any(|listed| name == listed.as_str());
        let is_named = name.to_str().is_some_and(|name| named.contains(name));
        is_listed || (is_named && !is_of_the_host(name))
    };
    let mut all: BTreeMap<_, _> = std::env::vars_os()
        .filter(|(name, _)| is_wanted(name))
        .collect();
    all.extend(given);
    all.remove(OsStr::new("RELUX_TOKEN"));
    all.into_iter().collect()
}

/// Those of `names` that the caller has set and that are not being sent.
pub(crate) fn left_behind<'a>(
    names: BTreeSet<&'a str>,
    sent: &[(OsString, OsString)],
) -> Vec<&'a str> {
    let is_missed = |name: &&str| {
        let is_set = std::env::var_os(name).is_some();
        let is_sent = sent.iter().any(|(sent, _)| sent == name);
        is_set && !is_sent && !is_of_the_host(name.as_ref()) && !is_never_sent(name)
    };
    names.into_iter().filter(is_missed).collect()
}

/// Whether a test's shell gets a value of its own for this variable, or must never have one.
pub(crate) fn is_never_sent(name: &str) -> bool {
    matches!(
        name,
        "PS1" | "PS2" | "SHLVL" | "RELUX_TOKEN" | TRACEPARENT | TRACESTATE
    ) || name.starts_with("__RELUX")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_may_hold_an_equals_sign_but_a_name_may_not_be_empty() {
        let given = given_variables(&["A=b=c".into(), "NO_SUCH_VARIABLE_HERE".into()]);
        assert_eq!(given.unwrap(), [("A".into(), "b=c".into())]);
        assert!(given_variables(&["=b".into()]).is_err());
    }

    #[test]
    fn the_token_never_travels_and_the_hosts_variables_only_when_listed() {
        let token = vec![("RELUX_TOKEN".into(), "secret".into())];
        assert_eq!(to_forward(["PATH"].into(), &[], token), []);
        assert_eq!(
            to_forward([].into(), &["PATH".to_owned()], Vec::new()).len(),
            1
        );
    }
}
