//! `relux lux`, and the binary when it is called as `lux`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::CommandFactory;
use relux_client::driver::{self, CommandStart, RunRequest};
use relux_engine::manifest::{Manifest, Project};
use relux_engine::{Admission, CompositeSuite, Format, Round, Suite};
use relux_lux::logs::{self, Case, Level, LogFolder, LuxLogs, SUMMARY_PAGE};
use relux_lux::settings::Settings;
use relux_lux::{Lux, LuxSuite, Request};
use relux_model::Digest;
use relux_model::log::LOGS;
use relux_model::output::visible;
use relux_model::plan::{Isolation, Plan};
use relux_model::status::Status;
use relux_report::shard::{Listed, ShardPlan};
use relux_report::{RunOptions, Summary, file_url};

use crate::args::lux::{Extensions, Invocation, Task};
use crate::console::{self, LuxConsole};
use crate::debugger::{Debugger, Dialect};
use crate::selection::{ProjectContext, caller_env, project_if_any};
use crate::sharding::Sharding;

pub async fn lux(words: Vec<OsString>) -> Result<Status> {
    let start = CommandStart::now();
    let Invocation {
        task,
        flags,
        extensions,
        files,
    } = Invocation::parse(words)?;
    let cwd = std::env::current_dir().context("cannot tell the current folder")?;
    let settings = LuxSuite::settings(flags, &cwd, &caller_env()).map_err(anyhow::Error::msg)?;
    let link = |page: &Path| {
        format!(
            "{}\n",
            file_url(&cwd.join(page).components().collect::<PathBuf>())
        )
    };
    console::print(&match task {
        Task::Scripts => {
            return Scripts::find(cwd, settings, extensions, &files)?
                .carry_out(start)
                .await;
        }
        Task::Help => Extensions::command().render_help().to_string(),
        Task::Version => format!("3.0 (relux {})\n", env!("CARGO_PKG_VERSION")),
        Task::Annotate(log) => link(&logs::annotate(&log)?),
        Task::Merge(target) => {
            let summary = logs::merge(
                &target,
                &files,
                settings.text("case_prefix"),
                settings.is_on("junit"),
            )?;
            format!(
                "{}\n{}",
                logs::closing_block(&summary),
                link(&target.join(SUMMARY_PAGE))
            )
        }
        Task::History(target) => {
            let sources = if files.is_empty() {
                vec![(None, target.clone())]
            } else {
                files
                    .iter()
                    .map(|it| history_source(it))
                    .collect::<Result<_>>()?
            };
            let done = logs::write_history(&target, &sources, settings.given("hostname"))?;
            done.errors
                .iter()
                .for_each(|error| console::warning(&error.to_string()));
            let (runs, cases, errors) = (done.runs, done.cases, done.errors.len());
            format!(
                "Analyzed {runs} test runs with {cases} test cases ({errors} errors)...ok\n{}",
                link(&done.page)
            )
        }
    });
    Ok(Status::Ok)
}

fn history_source(argument: &Path) -> Result<(Option<String>, PathBuf)> {
    let text = argument.to_string_lossy();
    ensure!(
        !text.contains("://") && !text.ends_with(".html"),
        "{text}: a history is made from log folders on this machine only"
    );
    let named = text.split_once("::").filter(|_| !argument.exists());
    Ok(named.map_or((None, argument.to_owned()), |(suite, path)| {
        (Some(suite.to_owned()), path.trim_start_matches(':').into())
    }))
}

struct Scripts {
    context: ProjectContext,
    settings: Settings,
    extensions: Extensions,
    /// Absolute.
    paths: Vec<PathBuf>,
}

impl Scripts {
    fn find(
        cwd: PathBuf,
        settings: Settings,
        extensions: Extensions,
        files: &[PathBuf],
    ) -> Result<Self> {
        let arguments = match settings.text("rerun") {
            "disable" if files.is_empty() => {
                bail!("No input files; name scripts, or folders of them")
            }
            "disable" => files.to_vec(),
            least => recorded_at(Level::of(least).unwrap_or(Level::Success), &cwd, files)?,
        };
        let paths = relux_lux::find_scripts(&cwd, &arguments, settings.text("file_pattern"))?;
        // Scripts reach for what lies round them, so a fleet is sent all of the project.
        let project = project_if_any(None)?.unwrap_or_else(|| {
            let root = cwd
                .ancestors()
                .find(|folder| folder.join(".git").exists())
                .unwrap_or(&cwd)
                .to_owned();
            Project {
                root,
                manifest: Default::default(),
                warnings: Vec::new(),
            }
        });
        Ok(Self {
            context: ProjectContext { project, cwd },
            settings,
            extensions,
            paths,
        })
    }

    /// From the current folder, or absolute if it lies outside.
    fn shown(&self, script: &Path) -> String {
        script
            .strip_prefix(&self.context.cwd)
            .unwrap_or(script)
            .to_string_lossy()
            .into_owned()
    }

    fn load(&self, shard: Option<Vec<&Listed>>) -> Result<Arc<LuxSuite>> {
        let ProjectContext { project, cwd } = &self.context;
        let case = |script: &PathBuf| {
            let (path, name) = (
                self.shown(script),
                script
                    .file_stem()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into_owned(),
            );
            let log_dir = format!("{LOGS}/{}", path.trim_start_matches('/'));
            relux_lux::Case {
                script: script.clone(),
                path,
                name,
                position: 0,
                log_dir,
                combination: Vec::new(),
            }
        };
        let own = shard.map(|tests| BTreeSet::from_iter(tests.into_iter().map(|test| &test.path)));
        let request = Request {
            cases: self
                .paths
                .iter()
                .map(case)
                .filter(|case| own.as_ref().is_none_or(|it| it.contains(&case.path)))
                .collect(),
            flags: self.settings.flags.clone(),
            root: project.root.clone(),
            cwd: cwd.clone(),
            manifest: project.manifest.clone(),
            multiplier: 1.0,
        };
        let env = caller_env().with(
            "--env",
            relux_client::environment::given_variables(&self.extensions.env)?,
        );
        Ok(Arc::new(
            LuxSuite::load(request, env).map_err(anyhow::Error::msg)?,
        ))
    }

    async fn carry_out(self, start: CommandStart) -> Result<Status> {
        let (sharding, mode) = (
            Sharding::new(&self.extensions.sharding)?,
            self.settings.text("mode"),
        );
        ensure!(
            mode != "dump",
            "--mode=dump shows Lux's Erlang terms, and there are none here; try --mode=expand"
        );
        let mix = |scripts: &Arc<LuxSuite>| {
            let mixed = CompositeSuite::new(vec![(Lux.name(), scripts.clone())])
                .under_rules(&self.context.project.manifest, false);
            mixed.map_err(|why| anyhow!("invalid Relux.toml: {why}"))
        };
        let mut scripts = self.load(None)?;
        let shard_plan = sharding
            .shard
            .map(|shard| mix(&scripts).map(|whole| sharding.cut(&whole, shard)))
            .transpose()?;
        if let Some((shard_plan, shard)) = shard_plan.as_ref().zip(sharding.shard) {
            scripts = self.load(Some(shard_plan.tests_of(shard).collect()))?;
        }
        if !matches!(mode, "execute" | "validate") {
            return Ok(self.list(mode, &scripts));
        }

        let suite = Arc::new(mix(&scripts)?);
        self.execute(start, &scripts, suite, &sharding, shard_plan)
            .await
    }

    /// Hands the loaded scripts to the run driver.
    async fn execute(
        &self,
        started: CommandStart,
        scripts: &LuxSuite,
        suite: Arc<CompositeSuite>,
        sharding: &Sharding,
        shard_plan: Option<ShardPlan>,
    ) -> Result<Status> {
        let ProjectContext { project, cwd } = &self.context;
        let extensions = &self.extensions;
        let logs = LuxLogs::new(&self.settings, cwd)?;
        let manifest = self.manifest(logs.folder());
        if extensions.fleet.is_used() || manifest.isolation.mode == Isolation::Full {
            self.check_root()?;
        }

        let mut plan = self.plan(&suite, &manifest);
        sharding.apply_durations(&mut plan);
        let debug_file = extensions.debug_file.as_deref();
        let is_debugged = extensions.debug || debug_file.is_some();
        let mut debugger = None;
        if is_debugged {
            debugger =
                Some(Debugger::new(&suite, &mut plan, Dialect::Lux, debug_file)?.for_driver());
        }
        // With no earlier run, the scripts start in their own order.
        if (extensions.fleet.is_used() || plan.jobs > 1)
            && let Ok(latest) = Summary::read(&LogFolder::latest(cwd))
        {
            latest.lend_durations(&mut plan.tests);
        }

        let request = RunRequest {
            started,
            project,
            cwd,
            fleet: extensions.fleet.options()?,
            env: relux_client::environment::given_variables(&extensions.env)?,
            debug_options: extensions.hold.debug_options(is_debugged),
            otlp_endpoint: extensions.otlp.endpoint.clone(),
            reports: self.report_options(sharding, shard_plan),
            layout: &logs,
            warn: console::warning,
        };
        let round = Round::new(suite.clone(), plan, manifest);
        let mut view = LuxConsole::new(&self.settings, scripts, &logs);
        Ok(driver::run(request, round, None, debugger, &mut view).await?)
    }

    /// The project's manifest with our flags applied, and with the logs left out of what is sent.
    fn manifest(&self, log_folder: &Path) -> Manifest {
        let ProjectContext { project, cwd } = &self.context;
        let mut manifest = project.manifest.clone();
        manifest.run.jobs = self.extensions.jobs.unwrap_or(1);
        if let Some(isolation) = self.extensions.isolation {
            manifest.isolation.mode = isolation.into();
        }
        if let Ok(inside) = log_folder.strip_prefix(&project.root)
            && !cwd.starts_with(log_folder)
        {
            manifest
                .fleet
                .exclude
                .push(globset::escape(&inside.to_string_lossy()));
        }
        manifest.fleet.exclude.push("**/lux_logs".to_owned());
        manifest
    }

    fn plan(&self, suite: &CompositeSuite, manifest: &Manifest) -> Plan {
        let settings = &self.settings;
        let mut plan = self.context.plan(suite, manifest);
        if let Some(name) = settings.given("suite") {
            plan.suite = name.to_owned();
        }
        let limit = settings.scaled(settings.number("suite_timeout"), 1.0);
        plan.suite_timeout = limit.min(Duration::from_secs(u32::MAX.into()));
        plan
    }

    fn report_options(&self, sharding: &Sharding, shard_plan: Option<ShardPlan>) -> RunOptions {
        let given = |name| self.settings.given(name).map(str::to_owned);
        let mut options = RunOptions {
            name: given("run"),
            revision: given("revision"),
            hostname: Some(given("hostname").unwrap_or_else(relux_agent::host_name)),
            shard_plan,
            ..RunOptions::default()
        };
        options.origin.folder = Some(self.context.cwd.to_string_lossy().into_owned());
        options.origin.shard = sharding.shard;
        if sharding.shard.is_some() {
            let paths = BTreeSet::from_iter(self.paths.iter().map(|script| self.shown(script)));
            let listing = Vec::from_iter(paths).join("\n");
            options.origin.plan_digest = Some(Digest::of(listing.as_bytes()).to_string());
        }
        options
    }

    fn check_root(&self) -> Result<()> {
        let root = &self.context.project.root;
        ensure!(
            root.parent().is_some(),
            "that would take the whole file system along; run it from the scripts' folder"
        );
        match self.paths.iter().find(|script| !script.starts_with(root)) {
            Some(script) => bail!(
                "{} lies outside {}, which is all that is taken along; run it from a folder above",
                script.display(),
                root.display()
            ),
            None => Ok(()),
        }
    }

    /// The modes that only print.
    fn list(&self, mode: &str, scripts: &LuxSuite) -> Status {
        let (mut status, mut names, mut text) = (Status::Ok, BTreeSet::new(), Vec::new());
        for (index, test) in scripts.tests().iter().enumerate() {
            match scripts.admission(index) {
                Admission::Skip(_) => continue,
                Admission::Invalid(error) => {
                    console::error(&format!("{}: {}", test.path, error.message));
                    status = Status::Failed;
                }
                Admission::Run(_) => {}
            }
            match (mode, self.settings.number("doc")) {
                ("list", _) => _ = names.insert(test.path.as_str()),
                ("list_dir", _) => {
                    _ = names.insert(test.path.rsplit_once('/').map_or(".", |(folder, _)| folder))
                }
                ("expand", _) => text.extend(scripts.expanded(index)),
                (_, deepest) => {
                    let docs = scripts
                        .docs(index)
                        .into_iter()
                        .filter(|doc| deepest.is_none_or(|it| doc.0 as u64 <= it.max(1)));
                    let docs = docs.take(if deepest == Some(0) { 1 } else { usize::MAX });
                    let lines: String = docs
                        .map(|(level, doc)| format!("{}{}\n", "\t".repeat(level), visible(&doc)))
                        .collect();
                    text.extend(format!("{}:\n{lines}", visible(&test.path)).bytes());
                }
            }
        }
        text.extend(
            names
                .into_iter()
                .flat_map(|name| name.bytes().chain([b'\n'])),
        );
        let _ = std::io::stdout().write_all(&text);
        status
    }
}

/// The scripts that the log folders, or else the latest, have recorded at `least` or worse. Sorted, and each once.
fn recorded_at(least: Level, cwd: &Path, folders: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let (latest, mut scripts) = ([LogFolder::latest(cwd)], BTreeSet::new());
    for source in if folders.is_empty() { &latest } else { folders } {
        let runs = logs::find_runs(source).context("there is no run to take the scripts from")?;
        ensure!(
            !runs.is_empty(),
            "there is no {} in {}",
            logs::SUMMARY_LOG,
            source.display()
        );
        for folder in runs {
            let summary = logs::read(&folder)?;
            let cases = summary
                .tests
                .iter()
                .map(Case)
                .filter(|case| case.level() >= least);
            // The checkout may be in another place than it was.
            scripts.extend(cases.map(|case| {
                Some(cwd.join(&case.0.path))
                    .filter(|it| it.exists())
                    .unwrap_or(case.script().into())
                    .into_os_string()
            }));
        }
    }
    Ok(scripts.into_iter().map(PathBuf::from).collect())
}
