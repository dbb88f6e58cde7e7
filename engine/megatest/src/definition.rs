//! A test's folder and its testconfig.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_engine::{Env, normalise};

use crate::area::{Area, Variables, evaluate};
use crate::calls;
use crate::config::{Config, ConfigError};
use crate::items::Item;
use crate::logpro::{Rules, RulesError};
use crate::pattern::{ItemMap, Wildcard};

const TESTCONFIG: &str = "testconfig";

/// Why a test cannot be run as it is written.
#[derive(Debug, thiserror::Error)]
pub enum DefinitionError {
    /// Its testconfig is at fault.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The rules for one of its logs are at fault.
    #[error(transparent)]
    Rules(#[from] RulesError),
}

/// What a test needs of the tests that it waits for: its `[requirements] mode`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaitMode {
    /// All their jobs are good.
    Normal,
    /// All their jobs have run and ended, however badly.
    Toplevel,
    /// For each of its items, their item with the same path after mapping is good.
    ByItem,
}

/// A test, with its testconfig as read for one item or for none.
pub(crate) struct Definition {
    pub name: String,
    /// The folder that holds its testconfig.
    pub folder: PathBuf,
    pub config: Config,
    /// The variables that the testconfig was read with.
    pub env: Env,
}

impl Area {
    /// The folder of each of the area's tests, by name. The first of a name wins.
    pub(crate) fn test_folders(&self) -> BTreeMap<String, PathBuf> {
        let listed = self.config.entries("tests-paths");
        let parents = listed.iter().map(|entry| entry.value.as_str());

        let mut folders = BTreeMap::new();
        for parent in parents.chain(["tests"]) {
            let parent = normalise(&self.root.join(parent));
            if let Err(error) = add_test_folders(&parent, &mut folders)
                && error.kind() != io::ErrorKind::NotFound
            {
                tracing::warn!(%error, folder = %parent.display(), "cannot list tests");
            }
        }
        folders
    }

    /// Reads the testconfig in `folder`, with the variables of `item`.
    pub(crate) fn define(
        &self,
        name: &str,
        folder: &Path,
        item: &Item,
    ) -> Result<Definition, ConfigError> {
        let env = self.env(&[]);
        let env = env.with("megatest", self.job_variables(name, item));
        Ok(Definition {
            name: name.to_owned(),
            folder: folder.to_owned(),
            config: self.read_config(&folder.join(TESTCONFIG), &env)?,
            env,
        })
    }

    /// The variables that the commands of a job get.
    pub(crate) fn job_env(&self, test: &Definition, item: &Item) -> Result<Env, ConfigError> {
        let env = self
            .env(&test.config.entries("pre-launch-env-overrides"))
            .with("megatest", self.job_variables(&test.name, item));
        let entries = test.config.entries("pre-launch-env-vars");
        Ok(env.with(TESTCONFIG, evaluate(&entries, &self.root, &env)?))
    }

    /// The `MT_*` variables that differ from job to job, and the item's own.
    fn job_variables(&self, test: &str, item: &Item) -> Variables {
        let key = self.key(test, &item.path());
        let run_dir = self.link_of(&key).to_string_lossy().into_owned();
        let handle = calls::encode_handle(&self.root, &key);

        let mut variables = vec![
            ("MT_TEST_NAME".into(), key.test),
            ("MT_ITEMPATH".into(), key.item),
            ("MT_ITEM_INFO".into(), item.info()),
            ("MT_TEST_RUN_DIR".into(), run_dir),
            (calls::HANDLE.into(), handle),
        ];
        variables.extend_from_slice(&item.variables);
        variables
    }
}

/// Adds the tests directly under `parent`, but for those whose name is taken.
fn add_test_folders(parent: &Path, folders: &mut BTreeMap<String, PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(parent)? {
        let entry = entry?;
        let folder = entry.path();
        if !folder.join(TESTCONFIG).is_file() {
            continue;
        }
        let Ok(name) = entry.file_name().into_string() else {
            tracing::warn!(folder = %folder.display(), "a test's name is not UTF-8");
            continue;
        };
        folders.entry(name).or_insert(folder);
    }
    Ok(())
}

impl Definition {
    /// Refuses what is outside the subset, its log rules included. Messages name files from `root`.
    pub fn check(&self, root: &Path) -> Result<(), DefinitionError> {
        self.config.check(is_used)?;
        self.mode()?;

        let steps = self.config.entries("ezsteps");
        for step in steps.into_iter().chain(self.config.entries("waivers")) {
            if step.key.contains('/') {
                let error = ConfigError::StepName(step.key.clone());
                return Err(error.at(&step.location).into());
            }
            if let Err(error) = self.rules(&step.key, &self.folder, root)
                && !error.may_be_gone_at_run_time()
            {
                return Err(error.into());
            }
        }
        Ok(())
    }

    /// The rules for a step's log: `STEP.logpro` in `folder`, or else `[logpro] STEP`.
    pub fn rules(
        &self,
        step: &str,
        folder: &Path,
        root: &Path,
    ) -> Result<Option<Rules>, RulesError> {
        let file = folder.join(format!("{step}.logpro"));
        if file.exists() {
            return Rules::load(&file, root).map(Some);
        }
        let Some(entry) = self.config.entry("logpro", step) else {
            return Ok(None);
        };
        Rules::parse(&entry.value, &entry.location, folder, root).map(Some)
    }

    /// Of several words in `mode`, the last other than `normal` counts.
    pub fn mode(&self) -> Result<WaitMode, ConfigError> {
        let Some(entry) = self.config.entry("requirements", "mode") else {
            return Ok(WaitMode::Normal);
        };
        let mut mode = WaitMode::Normal;
        for word in entry.value.split_whitespace() {
            match word {
                "normal" => {}
                "toplevel" => mode = WaitMode::Toplevel,
                "itemwait" | "itemmatch" => mode = WaitMode::ByItem,
                other => {
                    let error = ConfigError::UnsupportedConstruct(format!("`mode {other}`"));
                    return Err(error.at(&entry.location));
                }
            }
        }
        Ok(mode)
    }

    /// The names of the tests that it waits for, as written.
    pub fn waitons(&self) -> impl Iterator<Item = &str> {
        self.requirement("waiton")
    }

    /// The names of the tests that join any run of it, though it does not wait for them.
    pub fn waitors(&self) -> impl Iterator<Item = &str> {
        self.requirement("waitor")
    }

    fn requirement(&self, key: &str) -> impl Iterator<Item = &str> {
        let value = self.config.get("requirements", key);
        value.into_iter().flat_map(str::split_whitespace)
    }

    /// The map from its items to those of the test `waiton`.
    pub fn item_map(&self, waiton: &str) -> Result<ItemMap, ConfigError> {
        let entry = self.config.entry("requirements", "itemmap").or_else(|| {
            let mut maps = self.config.entries("itemmap").into_iter();
            maps.find(|entry| Wildcard::new(&entry.key).matches(waiton))
        });
        match entry {
            Some(entry) => ItemMap::new(entry),
            None => Ok(ItemMap::default()),
        }
    }

    /// Whether it has a tag that fits `expression`, which is a comma list of wildcards.
    pub fn has_tag(&self, expression: &str) -> bool {
        let Some(tags) = self.config.get("test_meta", "tags") else {
            return false;
        };
        let is_wanted = |tag: &str| {
            let mut wanted = expression.split(',');
            wanted.any(|pattern| Wildcard::new(pattern.trim()).matches(tag))
        };
        let mut tags = tags.split(',').map(str::trim);
        tags.any(|tag| !tag.is_empty() && is_wanted(tag))
    }
}

/// Whether we act on this key of a testconfig.
fn is_used(section: &str, key: &str) -> bool {
    match section {
        "ezsteps" | "logpro" | "scripts" | "waivers" | "waiver_rules" => true,
        "items" | "itemstable" | "itemmap" | "skip" | "triggers" | "disks" => true,
        "pre-launch-env-vars" | "pre-launch-env-overrides" => true,
        "requirements" => matches!(
            key,
            "waiton" | "waitor" | "mode" | "priority" | "runtimelim" | "itemmap"
        ),
        "test_meta" => matches!(key, "jobgroup" | "tags"),
        "setup" => key == "runscript",
        _ => false,
    }
}
