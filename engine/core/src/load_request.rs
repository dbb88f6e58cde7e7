//! Which tests to load. It travels to agents and is stored with a run, as JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::manifest::Manifest;

/// What to load, and with which settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LoadRequest {
    /// The files to load, as the paths from the root that [`crate::discover`] gives.
    pub files: BTreeSet<String>,
    /// Which of their tests to keep.
    pub filter: Filter,
    /// Whether that selects every test, so that a rule which matches none is a mistake.
    pub is_whole_suite: bool,
    /// The settings, with the command line's options applied.
    pub manifest: Manifest,
    /// The factor that scales every tolerance.
    pub multiplier: f64,
}

/// Which of the loaded files' tests to keep.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Filter {
    /// Every test.
    All,
    /// The tests with these names, in any file.
    Names(BTreeSet<String>),
    /// For each file, as a path from the root: the tests with these names, or with `None` all.
    ByFile(BTreeMap<String, Option<BTreeSet<String>>>),
}

impl Filter {
    /// Whether it keeps the test `name` of `file`.
    pub fn keeps(&self, file: &str, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Names(names) => names.contains(name),
            Self::ByFile(files) => match files.get(file) {
                Some(Some(names)) => names.contains(name),
                Some(None) => true,
                None => false,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_filter_by_file_keeps_all_some_or_none_of_each() {
        let filter = json!({"ByFile": {"all": null, "some": ["a"]}});
        let filter: Filter = serde_json::from_value(filter).unwrap();
        assert!(filter.keeps("all", "b"));
        assert!(filter.keeps("some", "a"));
        assert!(!filter.keeps("some", "b"));
        assert!(!filter.keeps("other", "a"));
    }

    /// Released agents read these keys, and stored runs hold them.
    #[test]
    fn no_key_of_a_request_ever_changes() {
        let manifest = json!({
            "name": "suite",
            "language": "0.7",
            "shell": {
                "command": "bash", "prompt": "$ ", "settle": "1s", "term": "vt100",
                "rows": 10, "columns": 40, "strip_escapes": true,
            },
            "timeout": {"match": "1s", "test": "2m", "suite": "3h"},
            "run": {"jobs": 4, "fail_patterns": "always"},
            "flaky": {"max_retries": 2, "timeout_multiplier": 2.5},
            "available_ports": {"range_start": 2000, "range_end": 3000},
            "fleet": {
                "remote": "host:1", "include": ["a"], "exclude": ["b"],
                "env": ["C"], "secrets": ["D"], "agent_wait": "5s",
            },
            "isolation": {"mode": "full"},
            "limits": {"output": 1001, "artifacts": 2002},
            "lux": {"flags": ["--var=a=b"]},
            "effects": {"Db": {"labels": {"a": "b"}, "limit": 1, "reuse": true, "reset": "Wipe"}},
            "rule": [{
                "tests": ["**"], "labels": {"c": "d"}, "after": ["setup"], "group": "g",
                "limit": 2, "priority": -1, "retries": 3, "matrix": {"DB": ["pg"]},
                "waive": "known", "expires": "2030-01-01",
            }],
        });
        let stored = json!({
            "files": ["relux/tests/a.relux"],
            "filter": {"Names": ["a"]},
            "is_whole_suite": false,
            "manifest": manifest,
            "multiplier": 1.5,
        });
        let request: LoadRequest = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!(json!(request), stored);
    }
}
