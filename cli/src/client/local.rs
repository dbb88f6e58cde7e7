//! A run on this machine: the fleet's scheduler and one agent, joined by channels, with the suite where it is.

use std::path::PathBuf;

use anyhow::Result;
use relux_agent::{Outgoing, Setting, Stage, host_labels};
use relux_coordinator::Hub;
use relux_coordinator::scheduler::Input;
use relux_engine::{Admission, Suite};
use relux_protocol::wire::AgentInfo;
use tokio::sync::mpsc;

use super::{Stopped, Submission, Update, stop_requested};

const AGENT_NAME: &str = "local";

/// Room for each slot's result and a few reports of progress.
const MESSAGES_PER_SLOT: usize = 8;

pub struct Local {
    pub root: PathBuf,
    pub cwd: PathBuf,
    pub labels: Vec<(String, String)>,
}

impl Local {
    pub(super) async fn execute(
        self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        mut stopped: Stopped,
    ) -> Result<()> {
        let Submission { mut plan, suite, run_id, run_dir } = submission;
        // There is no other host on which a marker could decide otherwise, so a skipped test needs no label.
        for (_, test) in
            plan.tests.iter_mut().enumerate().filter(|(test, _)| matches!(suite.admission(*test), Admission::Skip(_)))
        {
            test.needs.labels.clear();
        }
        let (hub, slots, name) = (Hub::start(), plan.jobs.min(plan.tests.len()).max(1), AGENT_NAME.to_owned());
        let setting = Setting {
            run_id,
            root: self.root,
            run_dir,
            cwd: self.cwd,
            isolation: plan.isolation,
            agent: name.clone(),
            stretch: 1.0,
        };
        let info =
            AgentInfo { name, slots, labels: host_labels(&self.labels), isolation_fault: None, is_remote: false };
        let (agent, orders) = hub.join(info).await;
        let (outbox, mut outgoing) = mpsc::channel(slots * MESSAGES_PER_SLOT);
        let prepare = move |_| std::future::ready(Stage::new(suite.clone(), setting.clone()).map_err(Into::into));
        let serving = tokio::spawn(relux_agent::serve(prepare, orders, outbox));

        let run = hub.new_run();
        let mut events = hub.submit(run, plan).await;
        let pass_events_on = async {
            while let Some(event) = events.recv().await {
                updates.send(Update::Event(event)).await?;
            }
            Ok(())
        };
        let pass_results_on = async {
            // The folders are in the run directory already.
            while let Some(Outgoing { message, .. }) = outgoing.recv().await {
                hub.input(Input::FromAgent { agent, message, bundle: None }).await;
            }
        };
        let pass_stop_on = async {
            hub.input(Input::Stop { run, cause: stop_requested(&mut stopped).await }).await;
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
