//! An area's two config files, and the variables that they give a run.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use relux_engine::{Env, normalise};
use relux_model::RelPath;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Entry, Setting, is_for_target};
use crate::records::Key;
use crate::shell;

const CONFIG_FILE: &str = "megatest.config";
const RUNCONFIGS_FILE: &str = "runconfigs.config";

/// What we keep in an area. It is never shipped, and git ignores it.
pub(crate) const OWN_FOLDER: &str = ".megatest";

/// What the command line says.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Invocation {
    pub target: Option<String>,
    pub run: Option<String>,
    pub variables: Vec<(String, String)>,
    /// Every flag with its value, for `args:get-arg`.
    pub flags: BTreeMap<String, String>,
    /// On an agent: the link tree and the disk, inside its copy of the area.
    pub(crate) relocation: Option<[PathBuf; 2]>,
}

pub struct Area {
    pub root: PathBuf,
    pub config: Config,
    pub runconfigs: Config,
    pub link_tree: PathBuf,
    pub(crate) invocation: Invocation,
    pub(crate) caller: Env,
    /// All that lies between the caller's variables and an item's.
    variables: Vec<(String, String)>,
}

impl Invocation {
    pub fn new(
        target: Option<&str>,
        run: Option<&str>,
        flags: BTreeMap<String, String>,
    ) -> Result<Self> {
        let pair = |pair: &str| {
            let (name, value) = pair
                .split_once('=')
                .filter(|it| !it.0.is_empty())
                .with_context(|| format!("-setvars takes A=1,B=2, not `{pair}`"))?;
            Ok((name.to_owned(), value.to_owned()))
        };
        let variables = flags
            .get("-setvars")
            .iter()
            .flat_map(|it| it.split(','))
            .map(pair)
            .collect::<Result<_>>()?;
        Ok(Self {
            target: target.map(str::to_owned),
            run: run.map(str::to_owned),
            variables,
            flags,
            relocation: None,
        })
    }
}

fn is_used(section: &str, key: &str) -> bool {
    matches!(
        section,
        "fields" | "disks" | "env-override" | "tests-paths" | "jobgroups" | "triggers"
    ) || section == "setup"
        && matches!(
            key,
            "linktree" | "max_concurrent_jobs" | "runtimelim" | "area-name"
        )
}

impl Area {
    pub fn find_root(cwd: &Path, env: &Env) -> Result<PathBuf> {
        let root = match env.get("MT_RUN_AREA_HOME").filter(|it| !it.is_empty()) {
            Some(named) => Some(cwd.join(named)).filter(|it| it.join(CONFIG_FILE).is_file()),
            None => cwd
                .ancestors()
                .find(|it| it.join(CONFIG_FILE).is_file())
                .map(Path::to_owned),
        };
        Ok(root
            .with_context(|| {
                format!(
                    "there is no {CONFIG_FILE} in $MT_RUN_AREA_HOME, or else in or above {}",
                    cwd.display()
                )
            })?
            .canonicalize()?)
    }

    pub fn open(root: &Path, invocation: Invocation, caller: Env) -> Result<Self> {
        let text = |path: &Path| path.to_string_lossy().into_owned();
        let target = invocation.target.as_deref();
        let mut fixed = invocation.variables.clone();
        fixed.push(("MT_RUN_AREA_HOME".into(), text(root)));
        fixed.push((
            "MT_MEGATEST".into(),
            text(&root.join(OWN_FOLDER).join("bin/megatest")),
        ));
        fixed.extend(
            [
                ("MT_TARGET", &invocation.target),
                ("MT_RUNNAME", &invocation.run),
            ]
            .into_iter()
            .filter_map(|(name, it)| Some((name.into(), it.clone()?))),
        );

        let setting = Setting {
            area: root,
            target,
            flags: &invocation.flags,
            exports: &|it| it == "env-override",
            may_act: true,
        };
        let read = |fixed: &[(String, String)]| {
            Config::read(
                &root.join(CONFIG_FILE),
                setting,
                &caller.with("megatest", fixed.to_vec()),
            )
        };
        let mut config = read(&fixed)?;
        let fields = Vec::from_iter(config.entries("fields").iter().map(|it| it.key.clone()));
        fixed.extend(
            fields.iter().cloned().zip(
                target
                    .iter()
                    .flat_map(|it| it.split('/'))
                    .map(str::to_owned),
            ),
        );
        if target.is_some() && fields.iter().any(|field| config.names.contains(field)) {
            config = read(&fixed)?;
        }
        config.check(is_used)?;

        let given = invocation
            .relocation
            .as_ref()
            .map(|[tree, _]| tree.as_path())
            .or(config.get("setup", "linktree").map(Path::new));
        let link_tree = normalise(&root.join(given.unwrap_or(Path::new("lt"))));
        let name = config.get("setup", "area-name").map_or_else(
            || text(Path::new(root.file_name().unwrap_or_default())),
            str::to_owned,
        );
        fixed.extend([
            ("MT_LINKTREE".into(), text(&link_tree)),
            ("MT_TESTSUITENAME".into(), name),
        ]);

        // Runconfigs may use what `[env-override]` defines, though that is applied on top of them.
        let (overrides, known) = (
            config.entries("env-override"),
            caller.with("megatest", fixed.clone()),
        );
        let foreseen = evaluate(&overrides, root, &known)?
            .into_iter()
            .filter(|(name, _)| known.get(name).is_none());
        let known = known.with("megatest.config", foreseen);
        let is_targets =
            |section: &str| target.is_some_and(|target| is_for_target(section, target));
        let applies = |section: &str| section == "default" || is_targets(section);
        let runconfigs = Config::read(
            &root.join(RUNCONFIGS_FILE),
            Setting {
                exports: &applies,
                ..setting
            },
            &known,
        )?;
        runconfigs.check(|section, _| applies(section))?;

        let mut variables = evaluate(
            &[
                runconfigs.entries("default"),
                runconfigs.entries_of(is_targets),
            ]
            .concat(),
            root,
            &known,
        )?;
        variables.extend(fixed);
        variables.extend(evaluate(
            &overrides,
            root,
            &caller.with("megatest", variables.clone()),
        )?);
        Ok(Self {
            root: root.to_owned(),
            config,
            runconfigs,
            link_tree,
            invocation,
            caller,
            variables,
        })
    }

    /// Target and run name become folders.
    pub(crate) fn check_run(&self) -> Result<()> {
        let Key { target, run, .. } = self.key("", "");
        let fields = Vec::from_iter(
            self.config
                .entries("fields")
                .iter()
                .map(|it| it.key.as_str()),
        )
        .join("/");
        let is_sound = RelPath::new(&target).is_ok()
            && target.split('/').count() == self.config.entries("fields").len();
        ensure!(
            is_sound,
            "the target `{target}` must have one part for each of `[fields]`: {fields}"
        );
        ensure!(
            RelPath::new(&run).is_ok(),
            "the runname `{run}` cannot be a folder's name"
        );
        Ok(())
    }

    pub(crate) fn key(&self, test: &str, item: &str) -> Key {
        let [target, run] = [&self.invocation.target, &self.invocation.run]
            .map(|it| it.clone().unwrap_or_default());
        Key {
            target,
            run,
            test: test.to_owned(),
            item: item.to_owned(),
        }
    }

    pub fn variable(&self, name: &str) -> Option<&str> {
        self.variables
            .iter()
            .rfind(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    /// `below` goes between the caller's variables and the area's.
    pub(crate) fn env(&self, below: &[&Entry]) -> Env {
        self.caller
            .with("testconfig", below.iter().map(|it| (&it.key, &it.value)))
            .with("megatest", self.variables.clone())
    }

    pub(crate) fn read_config(&self, file: &Path, env: &Env) -> Result<Config> {
        let Invocation { target, flags, .. } = &self.invocation;
        Config::read(
            file,
            Setting {
                area: &self.root,
                target: target.as_deref(),
                flags,
                exports: &|_| false,
                may_act: true,
            },
            env,
        )
    }
}

/// Each value as a shell would print it, with those before it set.
pub(crate) fn evaluate(
    entries: &[&Entry],
    folder: &Path,
    env: &Env,
) -> Result<Vec<(String, String)>> {
    let mut set: Vec<(String, String)> = Vec::new();
    for Entry {
        key, value, place, ..
    } in entries
    {
        let env = if value.contains(['$', '`', '~']) {
            env.with("a config", set.clone())
        } else {
            env.clone()
        };
        set.push((
            key.clone(),
            shell::echo(value, folder, &env).with_context(|| place.to_string())?,
        ));
    }
    Ok(set)
}
