//! A run on this machine: the fleet's scheduler and one agent, joined by channels, with the suite where it is.

use anyhow::Result;
use relux_agent::{Outgoing, Stage};
use relux_coordinator::Hub;
use relux_coordinator::scheduler::Input;
use relux_protocol::wire::AgentInfo;
use tokio::sync::mpsc;

use super::{Stopped, Submission, Update, stop_requested};

const AGENT_NAME: &str = "local";

/// Room for each slot's result and a few reports of progress.
const MESSAGES_PER_SLOT: usize = 8;

pub(super) async fn execute(
    submission: Submission,
    updates: &mpsc::Sender<Update>,
    mut stopped: Stopped,
) -> Result<()> {
    let Submission { plan, suite, run_id, run_dir } = submission;
    let (hub, slots) = (Hub::start(), plan.jobs.min(plan.tests.len()).max(1));
    let (agent, orders) = hub.join(AgentInfo { name: AGENT_NAME.to_owned(), slots }).await;
    let (outbox, mut outgoing) = mpsc::channel(slots * MESSAGES_PER_SLOT);
    let prepare = move |_| {
        std::future::ready(
            Stage::new(suite.clone(), run_id.clone(), run_dir.clone(), AGENT_NAME.to_owned()).map_err(Into::into),
        )
    };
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
