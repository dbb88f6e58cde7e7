//! The description of a round that agents are sent as JSON. Its keys must not change.

use std::path::PathBuf;

use relux_engine::manifest::Manifest;
use relux_model::plan::{PlannedTest, TestIndex};
use serde::{Deserialize, Serialize};

use crate::invocation::Invocation;
use crate::items::Item;
use crate::records::{JobKey, JobRecord};

/// All that an agent needs to run a round's jobs, beside the area's files.
#[derive(Serialize, Deserialize)]
pub(crate) struct LoadSpec {
    pub invocation: Invocation,
    pub manifest: Manifest,
    /// One for each of `planned`.
    pub jobs: Vec<JobSpec>,
    /// The plan's tests.
    pub planned: Vec<PlannedTest>,
    /// The plan's gates.
    pub gates: Vec<Vec<TestIndex>>,
    /// What the jobs may look up of earlier ones.
    pub records: Vec<JobRecord>,
    /// The folders of earlier jobs that they may read.
    pub folders: Vec<ShippedFolder>,
}

/// What one job is to run.
#[derive(Serialize, Deserialize)]
pub(crate) struct JobSpec {
    /// The test's name.
    pub test: String,
    /// The test's folder, from the area's root if it lies there.
    pub source: PathBuf,
    pub item: Item,
}

/// The folder of an earlier job, among the files that an agent is sent. It is sent as a pair.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "(JobKey, PathBuf)", into = "(JobKey, PathBuf)")]
pub(crate) struct ShippedFolder {
    pub key: JobKey,
    /// Its path from the area's root.
    pub path: PathBuf,
}

impl From<(JobKey, PathBuf)> for ShippedFolder {
    fn from((key, path): (JobKey, PathBuf)) -> Self {
        Self { key, path }
    }
}

impl From<ShippedFolder> for (JobKey, PathBuf) {
    fn from(folder: ShippedFolder) -> Self {
        (folder.key, folder.path)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_load_spec_keeps_the_form_that_released_agents_read() {
        let sent = json!({
            "invocation": {
                "target": "t",
                "run": "r",
                "variables": [["A", "1"]],
                "flags": { "-run": "" },
                "relocation": ["lt", "runs"],
            },
            "manifest": Manifest::default(),
            "jobs": [{ "test": "a", "source": "tests/a", "item": [["N", "1"]] }],
            "planned": [],
            "gates": [[0]],
            "records": [],
            "folders": [[{ "target": "t", "run": "r", "test": "b", "item": "" }, "handover/1"]],
        });
        let spec: LoadSpec = serde_json::from_value(sent.clone()).unwrap();
        assert_eq!(serde_json::to_value(&spec).unwrap(), sent);
        assert_eq!(
            spec.invocation.relocation.unwrap().disk,
            PathBuf::from("runs")
        );
    }
}
