//! An area's two config files, and the variables that they give a run.

use std::path::{Path, PathBuf};

use relux_engine::{Env, normalise};
use relux_files::FileError;
use relux_model::RelPath;

use crate::config::{Config, ConfigError, Entry, ReadContext, is_for_target};
use crate::invocation::Invocation;
use crate::records::JobKey;
use crate::{own_folder, shell};

const CONFIG_FILE: &str = "megatest.config";
const RUNCONFIGS_FILE: &str = "runconfigs.config";

/// The link tree's place in an area, unless `[setup] linktree` names another. Then this is a link
/// to that.
pub(crate) const DEFAULT_LINK_TREE: &str = "lt";

/// Names with their values. Of two with one name, the later wins.
pub(crate) type Variables = Vec<(String, String)>;

/// Why there is no area, or no run can be made in it.
#[derive(Debug, thiserror::Error)]
pub enum AreaError {
    /// The search from this folder has found no area.
    #[error(
        "there is no {CONFIG_FILE} in $MT_RUN_AREA_HOME, or else in or above {}",
        .0.display()
    )]
    NotFound(PathBuf),
    /// The path to the area cannot be resolved.
    #[error(transparent)]
    Root(FileError),
    /// The target does not fit `[fields]`, or cannot be a folder.
    #[error("the target `{target}` must have one part for each of `[fields]`: {fields}")]
    Target {
        /// The target.
        target: String,
        /// The keys of `[fields]`, joined by `/`.
        fields: String,
    },
    /// This run name cannot be a folder.
    #[error("the runname `{0}` cannot be a folder's name")]
    RunName(String),
}

/// A folder with a `megatest.config`, read for one command line.
pub struct Area {
    /// The folder, with no links in its path.
    pub root: PathBuf,
    /// Its `megatest.config`.
    pub config: Config,
    /// Its `runconfigs.config`.
    pub runconfigs: Config,
    /// The folder whose links lead to each job's folder.
    pub link_tree: PathBuf,
    pub(crate) invocation: Invocation,
    /// The variables that the command was started with.
    caller: Env,
    /// All the variables that rank between the caller's and an item's.
    variables: Variables,
}

impl Area {
    /// Finds `$MT_RUN_AREA_HOME`, or else the nearest area at or above `cwd`.
    pub fn find_root(cwd: &Path, env: &Env) -> Result<PathBuf, AreaError> {
        let is_area = |folder: &PathBuf| {
            folder
                .join(CONFIG_FILE)
                .metadata()
                .is_ok_and(|found| !found.is_dir())
        };
        let root = match env.get("MT_RUN_AREA_HOME") {
            Some(named) if !named.is_empty() => Some(cwd.join(named)).filter(is_area),
            _ => cwd.ancestors().map(Path::to_owned).find(is_area),
        };
        let root = root.ok_or_else(|| AreaError::NotFound(cwd.to_owned()))?;
        root.canonicalize()
            .map_err(FileError::at(&root))
            .map_err(AreaError::Root)
    }

    /// Reads the area's configs. `caller` has the variables that the command was started with.
    pub fn open(root: &Path, invocation: Invocation, caller: Env) -> Result<Self, ConfigError> {
        // These outrank runconfigs, yet the configs are read with them.
        let mut fixed = variables_of_invocation(root, &invocation);
        let config = read_main_config(root, &invocation, &caller, &mut fixed)?;

        let link_tree = match (&invocation.relocation, config.get("setup", "linktree")) {
            (Some(relocation), _) => root.join(&relocation.link_tree),
            (None, Some(given)) => root.join(given),
            (None, None) => root.join(DEFAULT_LINK_TREE),
        };
        let link_tree = normalise(&link_tree);
        let name = match config.get("setup", "area-name") {
            Some(name) => name.to_owned(),
            None => as_text(Path::new(root.file_name().unwrap_or_default())),
        };
        fixed.push(("MT_LINKTREE".into(), as_text(&link_tree)));
        fixed.push(("MT_TESTSUITENAME".into(), name));

        // Runconfigs may use what `[env-override]` defines, though that is applied on top of them.
        let overrides = config.entries("env-override");
        let known = caller.with("megatest", fixed.clone());
        let mut foreseen = evaluate(&overrides, root, &known)?;
        foreseen.retain(|(name, _)| known.get(name).is_none());
        let known = known.with(CONFIG_FILE, foreseen);

        let (runconfigs, mut variables) = read_runconfigs(root, &invocation, &known)?;
        variables.extend(fixed);
        let below_overrides = caller.with("megatest", variables.clone());
        variables.extend(evaluate(&overrides, root, &below_overrides)?);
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

    /// Refuses a target or a run name that cannot become folders.
    pub(crate) fn check_run(&self) -> Result<(), AreaError> {
        let JobKey { target, run, .. } = self.key("", "");
        let fields = field_names(&self.config);
        if RelPath::new(&target).is_err() || target.split('/').count() != fields.len() {
            let fields = fields.join("/");
            return Err(AreaError::Target { target, fields });
        }
        if RelPath::new(&run).is_err() {
            return Err(AreaError::RunName(run));
        }
        Ok(())
    }

    /// The key of a job in this run. [`Self::check_run`] refuses a run without a target or a name.
    pub(crate) fn key(&self, test: &str, item: &str) -> JobKey {
        JobKey {
            target: self.invocation.target.clone().unwrap_or_default(),
            run: self.invocation.run.clone().unwrap_or_default(),
            test: test.to_owned(),
            item: item.to_owned(),
        }
    }

    /// The value that the command line or the area's configs give a variable.
    pub(crate) fn variable(&self, name: &str) -> Option<&str> {
        let (_, value) = self.variables.iter().rfind(|(known, _)| known == name)?;
        Some(value)
    }

    /// The area's name, which [`Self::open`] always sets.
    pub(crate) fn name(&self) -> &str {
        self.variable("MT_TESTSUITENAME").unwrap_or_default()
    }

    /// Whether this is an agent's copy of the area.
    pub(crate) fn is_on_an_agent(&self) -> bool {
        self.invocation.relocation.is_some()
    }

    /// The caller's variables with the area's on top. `between` outranks only the caller's.
    pub(crate) fn env(&self, between: &[&Entry]) -> Env {
        let between = between.iter().map(|entry| (&entry.key, &entry.value));
        self.caller
            .with("testconfig", between)
            .with("megatest", self.variables.clone())
    }

    /// Reads a config other than the area's own two.
    pub(crate) fn read_config(&self, file: &Path, env: &Env) -> Result<Config, ConfigError> {
        let context = read_context(&self.root, &self.invocation, &|_| false);
        Config::read(file, context, env)
    }
}

fn as_text(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

fn field_names(config: &Config) -> Vec<&str> {
    let fields = config.entries("fields");
    fields.into_iter().map(|entry| entry.key.as_str()).collect()
}

fn read_context<'a>(
    root: &'a Path,
    invocation: &'a Invocation,
    exports: &'a dyn Fn(&str) -> bool,
) -> ReadContext<'a> {
    ReadContext {
        area: root,
        target: invocation.target.as_deref(),
        flags: &invocation.flags,
        exports,
        may_act: true,
    }
}

/// The variables that are known before any config is read.
fn variables_of_invocation(root: &Path, invocation: &Invocation) -> Variables {
    let mut variables = invocation.variables.clone();
    variables.push(("MT_RUN_AREA_HOME".into(), as_text(root)));
    variables.push(("MT_MEGATEST".into(), as_text(&own_folder::command(root))));
    if let Some(target) = &invocation.target {
        variables.push(("MT_TARGET".into(), target.clone()));
    }
    if let Some(run) = &invocation.run {
        variables.push(("MT_RUNNAME".into(), run.clone()));
    }
    variables
}

/// Reads `megatest.config`. It adds each of `[fields]` to `fixed`, with its part of the target.
fn read_main_config(
    root: &Path,
    invocation: &Invocation,
    caller: &Env,
    fixed: &mut Variables,
) -> Result<Config, ConfigError> {
    let context = read_context(root, invocation, &|section| section == "env-override");
    let read = |fixed: &Variables| {
        let env = caller.with("megatest", fixed.clone());
        Config::read(&root.join(CONFIG_FILE), context, &env)
    };

    let mut config = read(fixed)?;
    if let Some(target) = &invocation.target {
        let fields = field_names(&config);
        for (field, part) in fields.iter().zip(target.split('/')) {
            fixed.push(((*field).to_owned(), part.to_owned()));
        }
        // The fields had no values the first time.
        if fields
            .iter()
            .any(|field| config.variables_read.contains(*field))
        {
            config = read(fixed)?;
        }
    }
    config.check(is_used)?;
    Ok(config)
}

/// Whether we act on this key of `megatest.config`.
fn is_used(section: &str, key: &str) -> bool {
    match section {
        "fields" | "disks" | "env-override" | "tests-paths" | "jobgroups" | "triggers" => true,
        "setup" => matches!(
            key,
            "linktree" | "max_concurrent_jobs" | "runtimelim" | "area-name"
        ),
        _ => false,
    }
}

/// Reads `runconfigs.config`, and evaluates the variables that it gives the target.
fn read_runconfigs(
    root: &Path,
    invocation: &Invocation,
    env: &Env,
) -> Result<(Config, Variables), ConfigError> {
    let target = invocation.target.as_deref();
    let is_of_target = |section: &str| target.is_some_and(|target| is_for_target(section, target));
    let applies = |section: &str| section == "default" || is_of_target(section);

    let context = read_context(root, invocation, &applies);
    let runconfigs = Config::read(&root.join(RUNCONFIGS_FILE), context, env)?;
    runconfigs.check(|section, _| applies(section))?;

    let mut entries = runconfigs.entries("default");
    entries.extend(runconfigs.entries_of(is_of_target));
    let variables = evaluate(&entries, root, env)?;
    Ok((runconfigs, variables))
}

/// Gives each entry the value that a shell in `folder` would print, with those before it set.
pub(crate) fn evaluate(
    entries: &[&Entry],
    folder: &Path,
    env: &Env,
) -> Result<Variables, ConfigError> {
    let mut variables = Variables::new();
    for entry in entries {
        let may_read_variables = entry.value.contains(['$', '`', '~']);
        let env = if may_read_variables {
            env.with("a config", variables.clone())
        } else {
            env.clone()
        };
        let value = shell::echo(&entry.value, folder, &env)
            .map_err(|error| ConfigError::from(error).at(&entry.location))?;
        variables.push((entry.key.clone(), value));
    }
    Ok(variables)
}

#[cfg(test)]
impl Area {
    /// Writes `files` into `folder`, and opens that for the target `fast` and the run `r`. Unless
    /// `files` has a `megatest.config`, that has one field and nothing else.
    pub(crate) fn of_files(folder: &Path, files: &[(&str, &str)]) -> Self {
        let root = folder.canonicalize().unwrap();
        for (name, text) in [(CONFIG_FILE, "[fields]\nLEVEL TEXT")].iter().chain(files) {
            let file = root.join(name);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, text).unwrap();
        }
        let invocation = Invocation::new(Some("fast"), Some("r"), Default::default()).unwrap();
        Self::open(&root, invocation, Env::new("test", [])).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_outranks_the_default_and_overrides_outrank_both() {
        let folder = tempfile::tempdir().unwrap();
        let config = "[fields]\nLEVEL TEXT\n[env-override]\nC over-#{getenv LEVEL}";
        let runconfigs = "[f%]\nB $A-target\nC target\n[default]\nA a\nB default\n[slow]\nA no";
        let files = [(CONFIG_FILE, config), (RUNCONFIGS_FILE, runconfigs)];
        let area = Area::of_files(folder.path(), &files);
        assert_eq!(area.variable("B"), Some("a-target"));
        assert_eq!(area.variable("C"), Some("over-fast"));
    }

    #[test]
    fn a_target_needs_one_part_for_each_field() {
        let folder = tempfile::tempdir().unwrap();
        let area = Area::of_files(folder.path(), &[(CONFIG_FILE, "[fields]\nA TEXT\nB TEXT")]);
        let wanted = "the target `fast` must have one part for each of `[fields]`: A/B";
        assert_eq!(area.check_run().unwrap_err().to_string(), wanted);
    }
}
