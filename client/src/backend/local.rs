//! A run on this machine: the fleet's scheduler and one agent, joined by channels, with the suite
//! where it is.

use std::path::PathBuf;
use std::sync::Arc;

use relux_agent::{AttachRegistry, Outgoing, PreparedRun, RunAsUser, RunConfig, host_labels};
use relux_coordinator::{SchedulerHandle, in_memory_journal};
use relux_engine::{Admission, CompositeSuite, Suite};
use relux_model::agent::{AgentInfo, Register};
use relux_model::event::EventKind;
use relux_model::ids::RunKey;
use relux_model::plan::Plan;
use relux_scheduler::{Input, Scheduler};
use tokio::sync::mpsc;

use super::BackendError;
use crate::submission::{StopRequest, Submission, Update, stop_requested};

const AGENT_NAME: &str = "local";

/// The scheduler has only this run.
const RUN: RunKey = RunKey(0);

/// Room for each slot's result and a few reports of progress.
const MESSAGES_PER_SLOT: usize = 8;

/// The backend that runs tests in this process.
pub(crate) struct Local {
    pub suite: Arc<CompositeSuite>,
    /// The folder that a sandbox covers.
    pub top: PathBuf,
    /// The folder that shells start in.
    pub cwd: PathBuf,
    pub labels: Vec<(String, String)>,
    pub attach_registry: AttachRegistry,
}

impl Local {
    pub(super) async fn execute(
        self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        mut stop: StopRequest,
    ) -> Result<(), BackendError> {
        let config = self.run_config(&submission);
        let mut plan = submission.spec.plan;
        self.unlabel_skipped_tests(&mut plan);
        let (journal, mut events) = in_memory_journal(&plan);
        let (scheduler, _) = SchedulerHandle::start(Scheduler::default(), journal);

        let info = self.agent_info(&plan);
        let (outbox, mut outgoing) = mpsc::channel(info.slots * MESSAGES_PER_SLOT);
        let resume_state = Default::default();
        let (agent, inbox) = scheduler.join(Register { info, resume_state }).await;
        let prepare = move |_| {
            let prepared = PreparedRun::new(self.suite.clone(), config.clone());
            std::future::ready(prepared.map_err(Into::into))
        };
        let user = RunAsUser::default();
        let serving = tokio::spawn(relux_agent::serve(
            prepare,
            user,
            self.attach_registry,
            inbox,
            outbox,
        ));

        scheduler.input(Input::Submitted { run: RUN, plan }).await;
        let pass_events_on = async {
            while let Some(event) = events.recv().await {
                let is_last = matches!(event.kind, EventKind::RunFinished { .. });
                // After a second interrupt, nobody is listening.
                if updates.send(Update::Event(event)).await.is_err() || is_last {
                    break;
                }
            }
        };
        let pass_results_on = async {
            // The folders are in the run directory already.
            while let Some(Outgoing { message, .. }) = outgoing.recv().await {
                let bundle = None;
                scheduler
                    .input(Input::FromAgent {
                        agent,
                        message,
                        bundle,
                    })
                    .await;
            }
        };
        let pass_stop_on = async {
            let cause = stop_requested(&mut stop).await;
            scheduler.input(Input::Stop { run: RUN, cause }).await;
            std::future::pending().await
        };
        let ending = tokio::select! {
            () = pass_events_on => Ok(()),
            () = pass_results_on => Err(BackendError::LocalAgent),
            never = pass_stop_on => never,
        };

        // With its channels closed, the agent runs its cleanups and returns.
        drop(scheduler);
        drop(outgoing);
        serving.await.map_err(|_panic| BackendError::LocalAgent)?;
        ending
    }

    /// There is no other host on which a marker could decide otherwise, so a skipped test needs no
    /// label.
    fn unlabel_skipped_tests(&self, plan: &mut Plan) {
        for (index, test) in plan.tests.iter_mut().enumerate() {
            if matches!(self.suite.admission(index), Admission::Skip(_)) {
                test.requirements.labels.clear();
            }
        }
    }

    fn run_config(&self, submission: &Submission) -> RunConfig {
        RunConfig {
            run_id: submission.run_id.clone(),
            top: self.top.clone(),
            spawn_settings: Default::default(),
            run_dir: submission.run_dir.clone(),
            cwd: self.cwd.clone(),
            isolation: submission.spec.plan.isolation,
            agent: AGENT_NAME.to_owned(),
            timeout_multiplier: 1.0,
            trace: submission.trace.clone(),
            debug_options: submission.debug_options,
        }
    }

    fn agent_info(&self, plan: &Plan) -> AgentInfo {
        let slots = plan.jobs.min(plan.tests.len()).max(1);
        AgentInfo {
            name: AGENT_NAME.to_owned(),
            slots,
            labels: host_labels(&self.labels),
            // With more slots, a prefetch could tie a test to one that turns out slow, for the sake
            // of microseconds.
            takes_prefetch: slots == 1,
            // It is the build that made the plan.
            capabilities: plan.capabilities.clone(),
            ..AgentInfo::default()
        }
    }
}
