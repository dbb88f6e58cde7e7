//! From a plan to a run that is ready to be followed: what every command that runs tests has in common.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use chrono::{DateTime, Utc};
use relux_engine::CompositeSuite;
use relux_engine::manifest::Manifest;
use relux_protocol::plan::Plan;
use relux_protocol::request::RunSpec;
use relux_protocol::visit::DebugOptions;
use relux_report::summary::Origin;
use relux_report::{RunDir, RunOptions};

use crate::args::{Fleet, Otlp};
use crate::client::{self, Backend, Submission};
use crate::hooks::Hooks;
use crate::selection::ProjectContext;
use crate::signals::Signals;
use crate::telemetry::{Collector, trace_for};

/// When the command was given.
#[derive(Clone, Copy)]
pub(super) struct Start(Instant, DateTime<Utc>);

pub(super) struct Started {
    pub backend: Backend,
    pub signals: Signals,
    pub collector: Option<Collector>,
    pub hooks: Hooks,
    pub run_id: String,
    /// With all that does not depend on the command.
    pub options: RunOptions,
}

impl Start {
    pub fn now() -> Self {
        Self(Instant::now(), Utc::now())
    }

    /// Completes the plan with the fleet's options, and reaches the fleet if there is one.
    #[allow(
        clippy::too_many_arguments,
        reason = "the commands keep these in different places"
    )]
    pub async fn open(
        self,
        context: &ProjectContext,
        manifest: &Manifest,
        suite: &Arc<CompositeSuite>,
        plan: &mut Plan,
        fleet: &Fleet,
        env: &[OsString],
        otlp: &Otlp,
    ) -> Result<Started> {
        if fleet.remote.is_some() && fleet.launch.is_empty() && !fleet.labels.is_empty() {
            let problem = "--label is for this machine or for launched agents; `relux agent --label` labels the others";
            return Err(crate::exit::wrong_usage(anyhow::anyhow!(problem)));
        }
        plan.priority = fleet.priority;
        // Only a standing fleet can get more agents than it has now.
        let agent_wait = fleet.agent_wait.unwrap_or(manifest.fleet.agent_wait).0;
        plan.agent_wait = if fleet.remote.is_some() {
            agent_wait
        } else {
            Duration::ZERO
        };
        let (plan_ms, mut signals) = (self.0.elapsed().as_millis() as u64, Signals::catch()?);
        let ((folder, run_id), given) = (RunDir::new_name(), client::given_variables(env)?);
        let backend = tokio::select! {
            backend = Backend::open(fleet, context, manifest, suite, plan, &run_id, given) => backend?,
            _ = signals.next() => bail!("interrupted before the run began"),
        };
        let collector = Collector::configured(otlp.endpoint.as_deref());
        let origin = Origin {
            started: Some(self.1.to_rfc3339()),
            plan_ms: Some(plan_ms),
            client_host: Some(relux_agent::host_name()),
            coordinator: backend.coordinator_host(),
            trace: trace_for(&run_id, collector.is_some()),
            ..Origin::default()
        };
        let options = RunOptions {
            folder,
            suite: plan.suite.clone(),
            root: context.project.root.clone(),
            effects: suite.effects(),
            origin,
            started: Some(self.0),
            ..RunOptions::default()
        };
        let hooks = Hooks::start(manifest.hooks.clone(), context.project.root.clone());
        Ok(Started {
            backend,
            signals,
            collector,
            hooks,
            run_id,
            options,
        })
    }
}

pub(super) fn submission(
    options: &RunOptions,
    plan: &Plan,
    run_id: String,
    run_dir: PathBuf,
    debug_options: DebugOptions,
) -> Result<Submission> {
    let spec = RunSpec {
        plan: plan.clone(),
        reports: serde_json::to_string(options)?,
    };
    Ok(Submission {
        spec,
        run_id,
        run_dir,
        is_detached: false,
        trace: options.origin.trace.clone(),
        debug_options,
    })
}
