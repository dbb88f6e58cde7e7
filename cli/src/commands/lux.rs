//! `relux lux`, and the binary when it is called as `lux`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::CommandFactory;
use relux_engine::manifest::Project;
use relux_engine::{Admission, CompositeSuite, Suite};
use relux_lux::settings::Settings;
use relux_lux::{LuxSuite, Request};
use relux_protocol::files::Digest;
use relux_protocol::log::LOGS;
use relux_protocol::output::visible;
use relux_protocol::plan::{Isolation, Plan};
use relux_report::lux::{self, Case, Level, LogFolder, SUMMARY_PAGE};
use relux_report::shard::Listed;
use relux_report::summary::Status;
use relux_report::{Recorder, RunOptions, Summary, file_url};

use super::follow::Consumers;
use super::start::{Start, Started, submission};
use crate::args::lux::{Extensions, Invocation, Task};
use crate::client;
use crate::console::{self, LuxConsole};
use crate::debugger::{Debugger, Dialect};
use crate::languages::LUX;
use crate::selection::{ProjectContext, caller_env, project_if_any};
use crate::sharding::Sharding;

pub async fn lux(words: Vec<OsString>) -> Result<Status> {
    let start = Start::now();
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
        Task::Annotate(log) => link(&lux::annotate(&log)?),
        Task::Merge(target) => {
            let summary = lux::merge(
                &target,
                &files,
                settings.text("case_prefix"),
                settings.is_on("junit"),
            )?;
            format!(
                "{}\n{}",
                lux::closing_block(&summary),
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
            let done = lux::write_history(&target, &sources, settings.given("hostname"))?;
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
        let env = caller_env().with("--env", client::given_variables(&self.extensions.env)?);
        Ok(Arc::new(
            LuxSuite::load(request, env).map_err(anyhow::Error::msg)?,
        ))
    }

    async fn carry_out(self, start: Start) -> Result<Status> {
        let (sharding, mode) = (
            Sharding::new(&self.extensions.sharding)?,
            self.settings.text("mode"),
        );
        ensure!(
            mode != "dump",
            "--mode=dump shows Lux's Erlang terms, and there are none here; try --mode=expand"
        );
        let mix = |scripts: &Arc<LuxSuite>| {
            let mixed = CompositeSuite::new(vec![(LUX, scripts.clone())])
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

        let (
            ProjectContext { project, cwd },
            Self {
                settings,
                extensions,
                ..
            },
        ) = (&self.context, &self);
        let (suite, extends) = (Arc::new(mix(&scripts)?), settings.is_on("extend_run"));
        let folder = LogFolder::choose(cwd, settings.given("log_dir"), extends)?;
        let earlier = (extends && folder.path.join(lux::SUMMARY_LOG).exists())
            .then(|| lux::read(&folder.path))
            .transpose()?;
        let mut manifest = project.manifest.clone();
        manifest.run.jobs = extensions.jobs.unwrap_or(1);
        manifest.isolation.mode = extensions
            .isolation
            .map_or(manifest.isolation.mode, Into::into);
        let logs = folder
            .path
            .strip_prefix(&project.root)
            .ok()
            .filter(|it| !cwd.starts_with(project.root.join(it)));
        manifest.fleet.exclude.extend(
            logs.map(|it| globset::escape(&it.to_string_lossy()))
                .into_iter()
                .chain(["**/lux_logs".into()]),
        );
        if extensions.fleet.is_used() || manifest.isolation.mode == Isolation::Full {
            self.check_root()?;
        }
        let name = settings
            .given("suite")
            .map_or_else(|| project.name(), str::to_owned);
        let suite_timeout = settings
            .scaled(settings.number("suite_timeout"), 1.0)
            .min(Duration::from_secs(u32::MAX.into()));
        let mut plan = Plan {
            suite: name.clone(),
            suite_timeout,
            ..self.context.plan(&suite, &manifest)
        };
        sharding.apply_durations(&mut plan);
        let (file, is_debugged) = (
            extensions.debug_file.as_deref(),
            extensions.debug || extensions.debug_file.is_some(),
        );
        let debugger = is_debugged
            .then(|| Debugger::new(&suite, &mut plan, Dialect::Lux, file))
            .transpose()?;
        if extensions.fleet.is_used() || plan.jobs > 1 {
            Summary::read(&LogFolder::latest(cwd))
                .unwrap_or_default()
                .lend_durations(&mut plan.tests);
        }

        let Started {
            backend,
            mut signals,
            collector,
            hooks,
            mut options,
            run_id,
        } = start
            .open(
                &self.context,
                &manifest,
                &suite,
                &mut plan,
                &extensions.fleet,
                &extensions.env,
                &extensions.otlp,
            )
            .await?;
        let given = |name| settings.given(name).map(str::to_owned);
        let all_paths = || {
            Vec::from_iter(BTreeSet::from_iter(
                self.paths.iter().map(|it| self.shown(it)),
            ))
            .join("\n")
        };
        options.origin.folder = Some(cwd.to_string_lossy().into_owned());
        options.origin.shard = sharding.shard;
        options.origin.plan_digest = sharding
            .shard
            .map(|_| Digest::of(all_paths().as_bytes()).to_string());
        let hostname = Some(given("hostname").unwrap_or_else(relux_agent::host_name));
        let options = RunOptions {
            suite: name,
            name: given("run"),
            revision: given("revision"),
            hostname,
            shard_plan,
            ..options
        };
        let dir = folder.create(&options.run_info(&run_id), &settings.describe())?;
        let submission = submission(
            &options,
            &plan,
            run_id,
            folder.path.clone(),
            extensions.hold.debug_options(is_debugged),
        )?;
        let view = LuxConsole::new(
            settings,
            &scripts,
            &folder,
            cwd,
            !extensions.fleet.is_used() && plan.jobs == 1,
            earlier,
        )?;
        let recorder = Recorder::new(&dir, &plan, options)?;
        Consumers::new(recorder, view, collector, hooks)
            .follow(backend, submission, debugger, &mut signals)
            .await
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
        let runs = lux::find_runs(source).context("there is no run to take the scripts from")?;
        ensure!(
            !runs.is_empty(),
            "there is no {} in {}",
            lux::SUMMARY_LOG,
            source.display()
        );
        for folder in runs {
            let summary = lux::read(&folder)?;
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
