//! Warnings about unknown keys.
//!
//! Other tools may keep their own keys and tables at the top of the manifest, so an unknown key
//! there gets a warning only if it looks like a misspelt or misplaced key of ours. In one of our
//! tables, every unknown key does.

use toml::{Table, Value};

use crate::nearest;

/// One kind of table, with the keys that it may have.
struct KnownTable {
    /// The table's dotted name. It is empty for the top level.
    name: &'static str,
    keys: &'static [&'static str],
}

const TABLES: &[KnownTable] = &[
    KnownTable {
        name: "",
        keys: &[
            "name",
            "language",
            "default_language",
            "shell",
            "timeout",
            "run",
            "flaky",
            "available_ports",
            "fleet",
            "hooks",
            "isolation",
            "launch",
            "limits",
            "lints",
            "lux",
            "effects",
            "rule",
        ],
    },
    KnownTable {
        name: "shell",
        keys: &[
            "command",
            "prompt",
            "settle",
            "term",
            "rows",
            "columns",
            "strip_escapes",
        ],
    },
    KnownTable {
        name: "timeout",
        keys: &["match", "test", "suite"],
    },
    KnownTable {
        name: "run",
        keys: &["jobs", "fail_patterns"],
    },
    KnownTable {
        name: "flaky",
        keys: &["max_retries", "timeout_multiplier"],
    },
    KnownTable {
        name: "available_ports",
        keys: &["range_start", "range_end"],
    },
    KnownTable {
        name: "fleet",
        keys: &[
            "remote",
            "include",
            "exclude",
            "env",
            "secrets",
            "agent_wait",
            "root",
            "same_path",
            "setup",
            "setup_timeout",
        ],
    },
    KnownTable {
        name: "limits",
        keys: &["output", "artifacts"],
    },
    KnownTable {
        name: "hooks",
        keys: &["test_failed", "run_ended", "timeout"],
    },
    KnownTable {
        name: "isolation",
        keys: &["mode"],
    },
    KnownTable {
        name: "launch",
        keys: &["wait", "ssh", "slurm", "kubernetes", "command"],
    },
    KnownTable {
        name: "launch.ssh",
        keys: &["args", "relux"],
    },
    KnownTable {
        name: "launch.slurm",
        keys: &["args", "relux"],
    },
    KnownTable {
        name: "launch.kubernetes",
        keys: &["args", "relux", "image", "pod", "container"],
    },
    KnownTable {
        name: "launch.command",
        keys: &["start", "stop", "relux"],
    },
    KnownTable {
        name: "lux",
        keys: &["flags"],
    },
    KnownTable {
        name: "effects",
        keys: &["labels", "limit", "reuse", "reset"],
    },
    KnownTable {
        name: "rule",
        keys: &[
            "tests", "labels", "after", "group", "limit", "priority", "retries", "matrix", "waive",
            "expires",
        ],
    },
];

impl KnownTable {
    /// The tables of this kind in a manifest.
    fn occurrences<'a>(&self, top: &'a Table) -> Vec<&'a Table> {
        if self.name.is_empty() {
            return vec![top];
        }
        let value = match self.name.split_once('.') {
            Some((outer, inner)) => top.get(outer).and_then(|outer| outer.get(inner)),
            None => top.get(self.name),
        };
        match value {
            Some(Value::Table(effects)) if self.name == "effects" => {
                effects.values().filter_map(Value::as_table).collect()
            }
            Some(Value::Table(table)) => vec![table],
            Some(Value::Array(rules)) => rules.iter().filter_map(Value::as_table).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether it is neither repeated nor inside another table.
    fn is_plain(&self) -> bool {
        !matches!(self.name, "effects" | "rule") && !self.name.contains('.')
    }

    /// The dotted name of `key` in this table.
    fn path_of(&self, key: &str) -> String {
        if self.name.is_empty() {
            key.to_owned()
        } else {
            format!("{}.{key}", self.name)
        }
    }

    /// What an unknown `key` of this table was probably meant to be, as the warning words it.
    fn suggestion(&self, key: &str) -> Option<String> {
        if let Some(real) = nearest(key, self.keys.iter().copied()) {
            return Some(format!("`{}`", self.path_of(real)));
        }

        let home = TABLES
            .iter()
            .find(|table| table.is_plain() && table.keys.contains(&key))?;
        if home.name.is_empty() {
            Some(format!("`{key}` above the first `[table]`"))
        } else {
            Some(format!("`{}`", home.path_of(key)))
        }
    }
}

/// A warning for each unknown key of a manifest that may be meant for us.
pub(super) fn unknown_keys(top: &Table) -> Vec<String> {
    let mut warnings = Vec::new();
    for known in TABLES {
        for key in known.occurrences(top).into_iter().flat_map(Table::keys) {
            if known.keys.contains(&key.as_str()) {
                continue;
            }
            let advice = match known.suggestion(key) {
                Some(meant) => format!("did you mean {meant}?"),
                None if known.name.is_empty() => continue,
                None => format!("that table takes `{}`", known.keys.join("`, `")),
            };
            let path = known.path_of(key);
            warnings.push(format!("unknown key `{path}` is ignored; {advice}"));
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::Manifest;

    fn warnings(text: &str) -> Vec<String> {
        Manifest::parse(text).unwrap().warnings
    }

    #[test]
    fn unknown_keys_get_a_warning_unless_they_may_be_another_tools() {
        let wanted = [
            "unknown key `jobs` is ignored; did you mean `run.jobs`?",
            "unknown key `timeuot` is ignored; did you mean `timeout`?",
            "unknown key `run.jbos` is ignored; did you mean `run.jobs`?",
            "unknown key `run.mood` is ignored; that table takes `jobs`, `fail_patterns`",
        ];
        assert_eq!(
            warnings("team = 1\njobs = 2\n[timeuot]\n[run]\njbos = 1\nmood = 2\n"),
            wanted
        );
    }

    #[test]
    fn nested_and_repeated_tables_are_checked_too() {
        let wanted = [
            "unknown key `launch.ssh.arsg` is ignored; did you mean `launch.ssh.args`?",
            "unknown key `effects.resue` is ignored; did you mean `effects.reuse`?",
            "unknown key `rule.name` is ignored; did you mean `name` above the first `[table]`?",
        ];
        assert_eq!(
            warnings("launch.ssh.arsg = 1\neffects.Db.resue = 1\n[[rule]]\nname = 1"),
            wanted
        );
    }

    #[test]
    fn every_field_is_a_known_key() {
        let top = Table::try_from(Manifest::default()).unwrap();
        for (name, value) in &top {
            assert!(TABLES[0].keys.contains(&name.as_str()), "{name}");
            let known = TABLES.iter().find(|table| table.name == name).unwrap();
            for key in value.as_table().into_iter().flat_map(Table::keys) {
                assert!(known.keys.contains(&key.as_str()), "{name}.{key}");
            }
        }
    }
}
