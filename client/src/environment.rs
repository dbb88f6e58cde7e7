//! Which of the caller's variables go to the agents.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use relux_model::trace::{TRACEPARENT, TRACESTATE};

/// These describe the machine and the account. An agent's own values are the right ones, even if the suite names them.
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

pub fn is_of_the_host(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| {
        OF_THE_HOST.contains(&name) || name.starts_with("LC_") || name.starts_with("XDG_")
    })
}

/// The values of `--env NAME[=VALUE]`. A bare name that the caller has not set gives nothing.
pub fn given_variables(arguments: &[OsString]) -> Result<Vec<(OsString, OsString)>> {
    let mut given = Vec::new();
    for argument in arguments {
        let mut parts = argument
            .as_bytes()
            .splitn(2, |&byte| byte == b'=')
            .map(OsStr::from_bytes);
        let (name, value) = (parts.next().unwrap_or_default(), parts.next());
        if name.is_empty() {
            bail!("--env takes NAME or NAME=VALUE, and the name is missing");
        }
        given.extend(
            value
                .map(OsStr::to_owned)
                .or_else(|| std::env::var_os(name))
                .map(|value| (name.to_owned(), value)),
        );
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
        name.to_str().is_some_and(|it| {
            listed.iter().any(|listed| listed == it) || named.contains(it) && !is_of_the_host(name)
        })
    };
    let all: BTreeMap<_, _> = std::env::vars_os()
        .filter(|(name, _)| is_wanted(name))
        .chain(given)
        .collect();
    all.into_iter()
        .filter(|(name, _)| name != "RELUX_TOKEN")
        .collect()
}

/// Those of `names` that the caller has set and that are not being sent.
pub(crate) fn left_behind<'a>(
    names: BTreeSet<&'a str>,
    sent: &[(OsString, OsString)],
) -> Vec<&'a str> {
    let is_the_shells_own = |name: &str| {
        matches!(name, "PS1" | "PS2" | "SHLVL" | TRACEPARENT | TRACESTATE)
            || name.starts_with("__RELUX")
            || name == "RELUX_TOKEN"
    };
    let stays = |name: &&str| {
        !is_of_the_host(name.as_ref())
            && !is_the_shells_own(name)
            && sent.iter().all(|(it, _)| it != name)
    };
    names
        .into_iter()
        .filter(|name| std::env::var_os(name).is_some())
        .filter(stays)
        .collect()
}
