//! What to load. These types travel as JSON between peers of different releases, so no key may
//! change.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use relux_engine::Env;
use relux_engine::manifest::Manifest;
use relux_engine::rules::Combination;
use relux_model::log::LOGS;
use serde::{Deserialize, Serialize};

use crate::settings::Layer;

/// The scripts to load, and their settings. Paths are absolute, and the caller's.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LuxRequest {
    /// The tests, in order.
    pub cases: Vec<ScriptCase>,
    /// Lux's flags.
    pub flags: Layer,
    /// The suite's root, which is the folder that a fleet is sent.
    pub root: PathBuf,
    /// The folder that relative paths in the flags are from.
    pub cwd: PathBuf,
    /// The project's `Relux.toml`.
    pub manifest: Manifest,
    /// The factor for all timeouts, on top of Lux's own multiplier.
    pub multiplier: f64,
}

impl LuxRequest {
    /// Makes the request for the script `name` in `folder`, with no settings.
    pub fn for_one(folder: &Path, name: &str) -> Self {
        let case = ScriptCase {
            script: folder.join(name),
            path: name.to_owned(),
            name: name.to_owned(),
            position: 0,
            log_dir: name.to_owned(),
            combination: Vec::new(),
        };
        Self {
            cases: vec![case],
            flags: Layer::default(),
            root: folder.to_owned(),
            cwd: folder.to_owned(),
            manifest: Manifest::default(),
            multiplier: 1.0,
        }
    }
}

/// One test: a script, in one combination of its matrix.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ScriptCase {
    /// The script's file.
    pub script: PathBuf,
    /// The script's path as reports show it.
    pub path: String,
    /// The test's name.
    pub name: String,
    /// The test's place among those of the same script, from 0.
    pub position: usize,
    /// The test's log folder, from the run directory.
    pub log_dir: String,
    /// The variables that the matrix sets for this test.
    pub combination: Combination,
}

impl ScriptCase {
    /// Makes the test for a script that `relux lux` runs from `cwd`. Its path is from `cwd`, or
    /// absolute if it lies outside.
    pub fn from_command_line(script: &Path, cwd: &Path) -> Self {
        let path = script.strip_prefix(cwd).unwrap_or(script).to_string_lossy();
        let name = script.file_stem().unwrap_or_default().to_string_lossy();
        Self {
            script: script.to_owned(),
            log_dir: format!("{LOGS}/{}", path.trim_start_matches('/')),
            path: path.into_owned(),
            name: name.into_owned(),
            position: 0,
            combination: Vec::new(),
        }
    }

    /// The suite's environment, with this test's combination on top.
    pub(super) fn env(&self, suite_env: &Env) -> Env {
        suite_env.with("the matrix", self.combination.clone())
    }
}

/// All that an agent needs to load the suite, beside a copy of the root.
#[derive(Serialize, Deserialize)]
pub(super) struct LoadSpec {
    pub request: LuxRequest,
    /// The texts of the files that were read, and do not lie in the root.
    pub outside: BTreeMap<PathBuf, String>,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_load_spec_keeps_the_keys_that_released_peers_know() {
        let mut request = LuxRequest::for_one(Path::new("/r"), "a.lux");
        request.flags.set("timeout", Some("5")).unwrap();
        request.cases[0].combination = vec![("DB".to_owned(), "pg".to_owned())];
        let outside = [("/far.inc".into(), "!x".to_owned())].into();

        let wanted = json!({
            "request": {
                "cases": [{
                    "script": "/r/a.lux",
                    "path": "a.lux",
                    "name": "a.lux",
                    "position": 0,
                    "log_dir": "a.lux",
                    "combination": [["DB", "pg"]],
                }],
                "flags": [["timeout", "5"]],
                "root": "/r",
                "cwd": "/r",
                "manifest": Manifest::default(),
                "multiplier": 1.0,
            },
            "outside": { "/far.inc": "!x" },
        });
        let spec = LoadSpec { request, outside };
        assert_eq!(serde_json::to_value(spec).unwrap(), wanted);
    }

    #[test]
    fn a_script_outside_the_current_folder_keeps_its_logs_in_the_run_directory() {
        let case = ScriptCase::from_command_line(Path::new("/far/t.lux"), Path::new("/r"));
        assert_eq!(case.path, "/far/t.lux");
        assert_eq!(case.name, "t");
        assert_eq!(case.log_dir, format!("{LOGS}/far/t.lux"));
    }
}
