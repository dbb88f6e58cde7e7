//! A test's folder and its testconfig.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use relux_engine::{Env, normalise};

use crate::area::{Area, Variables, evaluate};
use crate::calls;
use crate::config::{Config, ConfigError, Entry, duration_warning};
use crate::items::Item;
use crate::logpro::{Rules, RulesError};
use crate::pattern::{ItemMap, Wildcard};

/// The file that makes a folder a test.
pub(crate) const TESTCONFIG: &str = "testconfig";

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
    /// Reads the testconfig in `folder`, with the variables of `item`.
    pub(crate) fn define(
        &self,
        name: &str,
        folder: &Path,
        item: &Item,
    ) -> Result<Definition, ConfigError> {
        // A config that is not there reads as empty, and a test with nothing to run passes.
        let file = folder.join(TESTCONFIG);
        if !file.is_file() {
            return Err(ConfigError::NoTestconfig(file));
        }

        let env = self.env(&[]);
        let env = env.with("megatest", self.job_variables(name, item));
        Ok(Definition {
            name: name.to_owned(),
            folder: folder.to_owned(),
            config: self.read_config(&file, &env)?,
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

    /// What its testconfig says that will have no effect.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (section, key) in [("requirements", "runtimelim"), ("skip", "rundelay")] {
            warnings.extend(self.config.entry(section, key).and_then(duration_warning));
        }
        for entry in self.config.entries("skip") {
            let why = match entry.key.as_str() {
                "prevrunning" | "rundelay" => continue,
                "fileexists" | "filenotexists" | "script" if !entry.value.is_empty() => continue,
                "fileexists" | "filenotexists" | "script" => "has no value",
                _ => "is no condition of `[skip]`",
            };
            let Entry { location, key, .. } = entry;
            warnings.push(format!("{location}: `{key}` {why}, and is ignored"));
        }
        warnings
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

    /// The files in its folder that hold rules for logs, and those that its steps' rules load.
    pub fn rule_files(&self, root: &Path) -> BTreeSet<PathBuf> {
        let mut files = BTreeSet::new();
        // A script may name a step of its own, so every such file counts.
        for entry in self.folder.read_dir().into_iter().flatten().flatten() {
            let file = entry.path();
            if file.extension() == Some("logpro".as_ref()) && file.is_file() {
                files.insert(file);
            }
        }

        let steps = self.config.entries("ezsteps");
        for step in steps.into_iter().chain(self.config.entries("waivers")) {
            // Rules that cannot be read are reported by `check`, or fail their step.
            if let Ok(Some(rules)) = self.rules(&step.key, &self.folder, root) {
                let loaded = rules.files_read.into_iter();
                files.extend(loaded.filter(|file| normalise(file).starts_with(root)));
            }
        }
        files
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
        let is_wanted = |tag: &str| {
            let mut wanted = expression.split(',');
            wanted.any(|pattern| Wildcard::new(pattern.trim()).matches(tag))
        };
        self.tags().any(is_wanted)
    }

    /// The words of its `[test_meta] tags`.
    pub fn tags(&self) -> impl Iterator<Item = &str> {
        let list = self.config.get("test_meta", "tags").unwrap_or("");
        list.split(',').map(str::trim).filter(|tag| !tag.is_empty())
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
