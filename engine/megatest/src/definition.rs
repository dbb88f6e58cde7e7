//! A test's folder and its testconfig.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use relux_engine::{Env, normalise};

use crate::Area;
use crate::area::evaluate;
use crate::config::Config;
use crate::items::Item;
use crate::logpro::{Rules, Unknowable};
use crate::pattern::{ItemMap, Wildcard};

const FILE: &str = "testconfig";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Normal,
    Toplevel,
    ByItem,
}

pub(crate) struct Definition {
    pub name: String,
    pub folder: PathBuf,
    pub config: Config,
    /// What the config was read with.
    pub env: Env,
}

fn is_used(section: &str, key: &str) -> bool {
    match section {
        "ezsteps" | "logpro" | "items" | "itemstable" | "itemmap" | "scripts" | "skip"
        | "triggers" | "disks" => true,
        "pre-launch-env-vars" | "pre-launch-env-overrides" | "waivers" | "waiver_rules" => true,
        "requirements" => matches!(
            key,
            "waiton" | "waitor" | "mode" | "priority" | "runtimelim" | "itemmap"
        ),
        "test_meta" => matches!(key, "jobgroup" | "tags"),
        "setup" => key == "runscript",
        _ => false,
    }
}

impl Area {
    /// The folder of each, by name.
    pub(crate) fn tests(&self) -> BTreeMap<String, PathBuf> {
        let parents = self
            .config
            .entries("tests-paths")
            .into_iter()
            .map(|it| it.value.as_str())
            .chain(["tests"]);
        // The first of a name wins.
        let folders = parents
            .rev()
            .flat_map(|parent| std::fs::read_dir(normalise(&self.root.join(parent))))
            .flatten()
            .flatten();
        folders
            .filter(|it| it.path().join(FILE).is_file())
            .filter_map(|it| Some((it.file_name().into_string().ok()?, it.path())))
            .collect()
    }

    pub(crate) fn define(&self, name: &str, folder: &Path, item: &Item) -> Result<Definition> {
        let env = self
            .env(&[])
            .with("megatest", self.variables_of(name, item));
        Ok(Definition {
            name: name.to_owned(),
            folder: folder.to_owned(),
            config: self.read_config(&folder.join(FILE), &env)?,
            env,
        })
    }

    fn variables_of(&self, test: &str, item: &Item) -> Vec<(String, String)> {
        let (path, key) = (item.path(), self.key(test, &item.path()));
        let own = [
            ("MT_TEST_NAME", test.to_owned()),
            ("MT_ITEMPATH", path),
            ("MT_ITEM_INFO", item.info()),
            (
                "MT_TEST_RUN_DIR",
                self.link_of(&key).to_string_lossy().into_owned(),
            ),
            (crate::calls::HANDLE, crate::calls::handle(&self.root, &key)),
        ];
        own.into_iter()
            .map(|(name, value)| (name.to_owned(), value))
            .chain(item.0.clone())
            .collect()
    }

    /// What the job's commands get.
    pub(crate) fn job_env(
        &self,
        Definition { name, config, .. }: &Definition,
        item: &Item,
    ) -> Result<Env> {
        let env = self
            .env(&config.entries("pre-launch-env-overrides"))
            .with("megatest", self.variables_of(name, item));
        Ok(env.with(
            FILE,
            evaluate(&config.entries("pre-launch-env-vars"), &self.root, &env)?,
        ))
    }
}

impl Definition {
    /// Refuses what is outside the subset, its log rules included.
    pub fn check(&self, root: &Path) -> Result<()> {
        self.config.check(is_used)?;
        self.mode()?;
        let judged = [
            self.config.entries("ezsteps"),
            self.config.entries("waivers"),
        ]
        .concat();
        for step in &judged {
            if step.key.contains('/') {
                bail!("{}: `{}` cannot name a log file", step.place, step.key);
            }
            match self.rules(&step.key, &self.folder, root) {
                Err(error) if !error.is::<Unknowable>() => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// `NAME.logpro` in `folder`, else `[logpro] NAME`.
    pub fn rules(&self, step: &str, folder: &Path, root: &Path) -> Result<Option<Rules>> {
        let file = folder.join(format!("{step}.logpro"));
        match self.config.entry("logpro", step) {
            _ if file.exists() => Rules::load(&file, root).map(Some),
            entry => entry
                .map(|it| Rules::parse(&it.value, &it.place, folder, root))
                .transpose(),
        }
    }

    pub fn mode(&self) -> Result<Mode> {
        let Some(entry) = self.config.entry("requirements", "mode") else {
            return Ok(Mode::Normal);
        };
        let mut mode = Mode::Normal;
        for word in entry.value.split_whitespace() {
            mode = match word {
                "normal" => mode,
                "toplevel" => Mode::Toplevel,
                "itemwait" | "itemmatch" => Mode::ByItem,
                other => bail!("{}: `mode {other}` is not supported", entry.place),
            };
        }
        Ok(mode)
    }

    pub fn words(&self, key: &str) -> impl Iterator<Item = &str> {
        self.config
            .get("requirements", key)
            .unwrap_or_default()
            .split_whitespace()
    }

    pub fn item_map(&self, waiton: &str) -> Result<ItemMap> {
        let own = || {
            self.config
                .entries("itemmap")
                .into_iter()
                .find(|it| Wildcard(it.key.clone()).matches(waiton))
        };
        self.config
            .entry("requirements", "itemmap")
            .or_else(own)
            .map_or(Ok(ItemMap::default()), ItemMap::new)
    }

    pub fn has_tag(&self, expression: &str) -> bool {
        let mut tags = self
            .config
            .get("test_meta", "tags")
            .unwrap_or_default()
            .split(',')
            .map(str::trim)
            .filter(|it| !it.is_empty());
        tags.any(|tag| {
            expression
                .split(',')
                .any(|wanted| Wildcard(wanted.trim().to_owned()).matches(tag))
        })
    }
}
