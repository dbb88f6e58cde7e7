//! A run on this machine: the fleet's scheduler and one agent, joined by channels, with the suite where it is.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use relux_agent::{AttachRegistry, Outgoing, PreparedRun, RunAsUser, RunConfig, host_labels};
use relux_coordinator::{SchedulerHandle, passing_journal};
use relux_engine::{Admission, CompositeSuite, Suite};
use relux_model::agent::{AgentInfo, Register};
use relux_model::event::EventKind;
use relux_model::ids::RunKey;
use relux_scheduler::{Input, Scheduler};
use tokio::sync::mpsc;

use crate::submission::{StopRequest, Submission, Update, stop_requested};

const AGENT_NAME: &str = "local";

/// Room for each slot's result and a few reports of progress.
const MESSAGES_PER_SLOT: usize = 8;

pub(crate) struct Local {
    pub suite: Arc<CompositeSuite>,
    pub root: PathBuf,
    pub cwd: PathBuf,
    pub labels: Vec<(String, String)>,
    pub attach_registry: AttachRegistry,
}

impl Local {
    pub(super) async fn execute(
        self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        mut stopped: StopRequest,
    ) -> Result<()> {
        let Submission {
            spec,
            run_id,
            run_dir,
            trace,
            debug_options,
            ..
        } = submission;
        let (mut plan, suite) = (spec.plan, self.suite);
        // There is no other host on which a marker could decide otherwise, so a skipped test needs no label.
        for (_, test) in plan
            .tests
            .iter_mut()
            .enumerate()
            .filter(|(test, _)| matches!(suite.admission(*test), Admission::Skip(_)))
        {
            test.requirements.labels.clear();
        }
        let (journal, mut events) = passing_journal(&plan);
        let (hub, _) = SchedulerHandle::start(Scheduler::default(), journal);
        let (slots, name) = (
            plan.jobs.min(plan.tests.len()).max(1),
            AGENT_NAME.to_owned(),
        );
        let setting = RunConfig {
            run_id,
            root: self.root,
            run_dir,
            cwd: self.cwd,
            isolation: plan.isolation,
            agent: name.clone(),
            timeout_multiplier: 1.0,
            trace,
            debug_options,
        };
        // With more slots, an offer could tie a test to one that turns out slow, for the sake of microseconds.
        let (labels, takes_prefetch) = (host_labels(&self.labels), slots == 1);
        let info = AgentInfo {
            name,
            slots,
            labels,
            takes_prefetch,
            capabilities: plan.capabilities.clone(),
            ..AgentInfo::default()
        };
        let (agent, orders) = hub
            .join(Register {
                info,
                resume_state: Default::default(),
            })
            .await;
        let (outbox, mut outgoing) = mpsc::channel(slots * MESSAGES_PER_SLOT);
        let prepare = move |_| {
            std::future::ready(PreparedRun::new(suite.clone(), setting.clone()).map_err(Into::into))
        };
        let serving = tokio::spawn(relux_agent::serve(
            prepare,
            RunAsUser::default(),
            self.attach_registry,
            orders,
            outbox,
        ));

        let run = RunKey(0);
        hub.input(Input::Submitted { run, plan }).await;
        let pass_events_on = async {
            while let Some(event) = events.recv().await {
                let is_last = matches!(event.kind, EventKind::RunFinished { .. });
                updates.send(Update::Event(event)).await?;
                if is_last {
                    break;
                }
            }
            Ok(())
        };
        let pass_results_on = async {
            // The folders are in the run directory already.
            while let Some(Outgoing { message, .. }) = outgoing.recv().await {
                hub.input(Input::FromAgent {
                    agent,
                    message,
                    bundle: None,
                })
                .await;
            }
        };
        let pass_stop_on = async {
            hub.input(Input::Stop {
                run,
                cause: stop_requested(&mut stopped).await,
            })
            .await;
            std::future::pending().await
        };
        let ending = tokio::select! {
            ending = pass_events_on => ending,
            () = pass_results_on => Err(anyhow::anyhow!("the local agent stopped")),
            never = pass_stop_on => never,
        };
        drop((hub, outgoing));
        serving.await?;
        ending
    }
}
