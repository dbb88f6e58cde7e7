//! What this machine says of itself.

use relux_model::plan::Labels;

/// The labels `os`, `arch` and `hostname`, and those that were `given`, which may replace them.
pub fn host_labels(given: &[(String, String)]) -> Labels {
    let mut labels = Labels::from_iter(given.iter().cloned());
    for (key, value) in [
        ("os", std::env::consts::OS.to_owned()),
        ("arch", std::env::consts::ARCH.to_owned()),
        ("hostname", host_name()),
    ] {
        if given.iter().all(|(given_key, _)| given_key != key) {
            labels.insert((key.to_owned(), value));
        }
    }
    labels
}

/// The machine's name, as `uname -n` gives it.
pub fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_given_label_replaces_the_hosts_own() {
        let labels = host_labels(&[("os".to_owned(), "plan9".to_owned())]);
        let keys = Vec::from_iter(labels.iter().map(|(key, _)| key.as_str()));
        assert_eq!(keys, ["arch", "hostname", "os"]);
        assert!(labels.contains(&("os".to_owned(), "plan9".to_owned())));
    }
}
