//! Hands loaded Lux scripts to the run driver.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use relux_client::driver::{self, CommandStart, RunRequest};
use relux_client::environment::given_variables;
use relux_client::overview::Overview;
use relux_engine::manifest::Manifest;
use relux_engine::{CompositeSuite, Round, Suite};
use relux_lux::logs::{LogFolder, LuxLogs, PendingRun};
use relux_lux::{LuxSuite, discovery};
use relux_model::Digest;
use relux_model::plan::{Isolation, Plan};
use relux_model::status::Status;
use relux_report::shard::ShardPlan;
use relux_report::{RunOptions, Summary};

use super::scripts::ScriptSelection;
use crate::console::{self, LuxConsole};
use crate::debugger::{Debugger, Dialect};
use crate::selection::ProjectContext;
use crate::sharding::Sharding;

/// What a `suite_timeout` of `infinity` comes to. It can still be added to an instant.
const LONGEST_SUITE_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

impl ScriptSelection {
    /// Runs the scripts, here or on a fleet, with Lux's console and log folder.
    pub async fn execute(
        &self,
        started: CommandStart,
        scripts: &Arc<LuxSuite>,
        sharding: &Sharding,
        shard_plan: Option<ShardPlan>,
    ) -> Result<Status> {
        let ProjectContext { project, cwd } = &self.context;
        let extensions = &self.extensions;
        let paths = scripts.tests().iter().map(|test| test.path.clone());
        PendingRun::note_scripts(cwd, &self.settings, paths.collect())?;
        for warning in &project.warnings {
            console::warning(warning);
        }

        let suite = Arc::new(self.under_rules(scripts)?);
        let logs = LuxLogs::new(&self.settings, cwd)?;
        let manifest = self.manifest(logs.folder());
        if extensions.fleet.is_used() || manifest.isolation.mode == Isolation::Full {
            discovery::check_root(&project.root, &self.paths)?;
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
            env: given_variables(&extensions.env)?,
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

    /// Shows what a fleet would be sent.
    pub fn show_shipping(&self, scripts: &Arc<LuxSuite>) -> Result<Status> {
        let ProjectContext { project, cwd } = &self.context;
        let manifest = self.manifest(LuxLogs::new(&self.settings, cwd)?.folder());
        let given = given_variables(&self.extensions.env)?;
        let suite = self.under_rules(scripts)?;
        console::show_shipping(&Overview::of(
            project,
            &manifest,
            cwd,
            &suite.needs(),
            &given,
            console::warning,
        )?);
        Ok(Status::Ok)
    }

    /// The project's manifest with our flags applied, and with the logs left out of what is sent.
    fn manifest(&self, log_folder: &Path) -> Manifest {
        let ProjectContext { project, cwd } = &self.context;
        let mut manifest = project.manifest.clone();
        manifest.run.jobs = self.extensions.jobs.unwrap_or(1);
        if let Some(isolation) = self.extensions.isolation {
            manifest.isolation.mode = isolation.into();
        }

        let excluded = &mut manifest.fleet.exclude;
        if let Ok(inside) = log_folder.strip_prefix(&project.root)
            && !cwd.starts_with(log_folder)
        {
            excluded.push(format!("./{}", globset::escape(&inside.to_string_lossy())));
        }
        excluded.push("**/lux_logs".to_owned());
        manifest
    }

    /// The plan, with `--suite` and `--suite_timeout` applied.
    fn plan(&self, suite: &CompositeSuite, manifest: &Manifest) -> Plan {
        let settings = &self.settings;
        let mut plan = self.context.plan(suite, manifest);
        if let Some(name) = settings.given("suite") {
            plan.suite = name.to_owned();
        }
        let limit = settings.scaled(settings.number("suite_timeout"), 1.0);
        plan.suite_timeout = limit.min(LONGEST_SUITE_TIMEOUT);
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
            options.origin.plan_digest = Some(self.digest_of_paths().to_string());
        }
        options
    }

    /// What shards of one selection have in common, so that a merge can tell them from others.
    fn digest_of_paths(&self) -> Digest {
        let paths: BTreeSet<String> = self.cases().map(|case| case.path).collect();
        Digest::of(Vec::from_iter(paths).join("\n").as_bytes())
    }
}
