//! Finds and loads the scripts that a command line selects, and lists or runs them.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use relux_client::driver::CommandStart;
use relux_client::environment::given_variables;
use relux_engine::manifest::{Manifest, Project};
use relux_engine::{CompositeSuite, Format};
use relux_lux::discovery::DiscoveryError;
use relux_lux::listing::{self, ListMode};
use relux_lux::logs::PendingRun;
use relux_lux::rerun::RerunError;
use relux_lux::settings::Settings;
use relux_lux::{Lux, LuxRequest, LuxSuite, ScriptCase, discovery};
use relux_model::status::Status;

use crate::args::NoTests;
use crate::args::lux::Extensions;
use crate::console;
use crate::selection::{ProjectContext, caller_env, project_if_any};
use crate::sharding::Sharding;

/// The scripts that a command line selects, and how it wants them run.
pub struct ScriptSelection {
    /// The project that the scripts belong to, and the current folder.
    pub context: ProjectContext,
    /// Lux's flags, and the configuration files that they name.
    pub settings: Settings,
    /// Our own flags.
    pub extensions: Extensions,
    /// The scripts' absolute paths, with those of every shard.
    pub paths: Vec<PathBuf>,
}

impl ScriptSelection {
    /// Finds the scripts that `files` name. It reads none of them.
    pub fn find(
        cwd: PathBuf,
        settings: Settings,
        extensions: Extensions,
        files: &[PathBuf],
    ) -> Result<Self> {
        // A rerun that gets no further leaves the run that it was to repeat as the latest.
        if is_run(&settings)
            && !extensions.shipping
            && settings.text("rerun") == "disable"
            && !files.is_empty()
        {
            PendingRun::note_command(&cwd, &settings)?;
        }
        let paths = find_scripts(&cwd, files, &settings, extensions.no_tests)?;
        let project = project_if_any(None)?.unwrap_or_else(|| Project {
            root: discovery::default_root(&cwd).to_owned(),
            manifest: Manifest::default(),
            warnings: Vec::new(),
        });
        Ok(Self {
            context: ProjectContext { project, cwd },
            settings,
            extensions,
            paths,
        })
    }

    /// A test for each script, with those of every shard.
    pub fn cases(&self) -> impl Iterator<Item = ScriptCase> {
        let cwd = &self.context.cwd;
        self.paths
            .iter()
            .map(|script| ScriptCase::from_command_line(script, cwd))
    }

    /// Loads the scripts of this shard, and does with them what `--mode` says.
    pub async fn list_or_run(self, start: CommandStart) -> Result<Status> {
        let sharding = Sharding::new(&self.extensions.sharding)?;
        ensure!(
            self.settings.text("mode") != "dump",
            "--mode=dump shows Lux's Erlang terms, and there are none here; try --mode=expand"
        );

        let mut scripts = self.load(self.cases().collect())?;
        if is_run(&self.settings) && self.extensions.no_tests == NoTests::Fail {
            scripts.check_subset().map_err(no_tests_error)?;
        }
        let mut shard_plan = None;
        if let Some(shard) = sharding.shard {
            let plan = sharding.cut(&self.under_rules(&scripts)?, shard);
            let own: BTreeSet<&String> = plan.tests_of(shard).map(|test| &test.path).collect();
            scripts = self.load(
                self.cases()
                    .filter(|case| own.contains(&case.path))
                    .collect(),
            )?;
            shard_plan = Some(plan);
        }

        match ListMode::of(&self.settings) {
            Some(mode) => Ok(print_list(&scripts, mode)),
            None if self.extensions.shipping => self.show_shipping(&scripts),
            None => self.execute(start, &scripts, &sharding, shard_plan).await,
        }
    }

    fn load(&self, cases: Vec<ScriptCase>) -> Result<Arc<LuxSuite>> {
        let ProjectContext { project, cwd } = &self.context;
        let request = LuxRequest {
            cases,
            flags: self.settings.flags.clone(),
            root: project.root.clone(),
            cwd: cwd.clone(),
            manifest: project.manifest.clone(),
            multiplier: 1.0,
        };
        let env = caller_env().with("--env", given_variables(&self.extensions.env)?);
        Ok(Arc::new(LuxSuite::load(request, env)?))
    }

    /// The scripts as a suite for the driver, with the manifest's rules applied.
    pub fn under_rules(&self, scripts: &Arc<LuxSuite>) -> Result<CompositeSuite> {
        CompositeSuite::new(vec![(Lux.name(), scripts.clone())])
            .under_rules(&self.context.project.manifest, false)
            .map_err(|why| anyhow!("invalid Relux.toml: {why}"))
    }
}

/// Whether the mode is one that gives results, and has a log folder.
fn is_run(settings: &Settings) -> bool {
    matches!(settings.text("mode"), "execute" | "validate")
}

/// Finds the scripts, or none where that is allowed. A listing may always be empty.
fn find_scripts(
    cwd: &Path,
    files: &[PathBuf],
    settings: &Settings,
    no_tests: NoTests,
) -> Result<Vec<PathBuf>> {
    match discovery::find_scripts(cwd, files, settings) {
        Err(DiscoveryError::NothingMatches { .. }) if !is_run(settings) => Ok(Vec::new()),
        Err(
            error @ (DiscoveryError::NothingMatches { .. }
            | DiscoveryError::Rerun(RerunError::NoEarlierRun(_))),
        ) => match no_tests {
            NoTests::Pass => Ok(Vec::new()),
            NoTests::Fail => Err(no_tests_error(error)),
        },
        found => Ok(found?),
    }
}

fn no_tests_error(why: impl std::error::Error) -> anyhow::Error {
    anyhow!("{why}\n`--no-tests pass` allows a run with no script")
}

/// Carries out a mode that only prints. It fails if a script is broken.
fn print_list(scripts: &LuxSuite, mode: ListMode) -> Status {
    let output = listing::list(scripts, mode);
    for error in &output.errors {
        console::error(error);
    }
    // The reader may have seen enough, as `head` has.
    let _ = std::io::stdout().write_all(&output.text);

    if output.errors.is_empty() {
        Status::Ok
    } else {
        Status::Failed
    }
}
