//! Today's coordinator and agent, with peers that play a later build. `tests/acceptance` has them
//! work with the real previous release.

use std::time::Duration;

use relux_model::agent::{AgentStatus, ToAgent};
use relux_model::plan::Plan;
use relux_wire::capabilities;
use relux_wire::messages::Instruction;
use relux_wire::net::Role;
use relux_wire::request::{Answer, Request};

use crate::scripted::{RUN_FOLDER, RUN_ID, connect, passed, plan, register, submit, take_a_test};
use crate::support::{Finish, Fleet, Process, Suite, runs};

/// A frame of kind 99, which nothing has today, with two bytes of fields.
const UNKNOWN_KIND: [u8; 8] = [4, 0, 0, 0, 99, 2, 7, 7];

fn plan_that_needs(capability: &str) -> Plan {
    Plan {
        capabilities: [capability.to_owned()].into(),
        agent_wait: Duration::from_secs(2),
        ..plan(&["logs/t"])
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_that_needs_something_new_names_the_agent_that_is_too_old() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let (link, mut control) = connect(&fleet, Role::Agent).await;
    register(&mut control).await;
    let _agent = fleet.agent("of-today");
    submit(
        &fleet,
        plan_that_needs("format:new"),
        Vec::new(),
        RUN_FOLDER,
    )
    .await
    .unwrap();

    let watched = fleet.manage(&suite, "client", &["watch", RUN_ID]).finish();
    watched
        .exits(3)
        .says("of-today")
        .says("too old")
        .says("format:new");

    // Up to the answer to this, the agent has heard only that the run is over.
    fleet
        .manage(&suite, "admin", &["drain", "odd"])
        .finish()
        .exits(0);
    loop {
        let heard: Instruction = control.receiver.expect().await.unwrap();
        match heard.message {
            ToAgent::Release { .. } => {}
            ToAgent::Shutdown { fault: None } => break,
            other => panic!("an agent that is too old was sent {other:?}"),
        }
    }
    link.close("done").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_coordinator_refuses_a_run_with_a_field_that_it_would_skip() {
    let fleet = Fleet::start();
    for capability in ["plan:new", "job:new"] {
        let submitted = submit(&fleet, plan_that_needs(capability), Vec::new(), RUN_FOLDER).await;
        let refusal = submitted.unwrap_err();
        let wanted = format!("which needs {capability}. Upgrade the coordinator");
        assert!(refusal.ends_with(&wanted), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_request_is_refused_in_words_and_the_link_goes_on() {
    let fleet = Fleet::start();
    let _agent = fleet.agent("a");
    let (link, _control) = connect(&fleet, Role::Client).await;
    let mut stream = link.open().await.unwrap();
    stream.sender.send_bytes(&UNKNOWN_KIND).await.unwrap();
    let answer: Answer<()> = stream.receiver.expect().await.unwrap();
    assert!(
        answer
            .unwrap_err()
            .contains("does not know request number 99")
    );

    let mut stream = link.open().await.unwrap();
    stream.sender.send(&Request::Agents).await.unwrap();
    let agents: Answer<Vec<AgentStatus>> = stream.receiver.expect().await.unwrap();
    // The agent and the coordinator are one binary, and this test is another.
    assert_eq!(agents.unwrap()[0].build, link.announcement().build);
    assert!(
        link.announcement()
            .build
            .as_ref()
            .unwrap()
            .starts_with(env!("CARGO_PKG_VERSION"))
    );
    assert_eq!(
        link.announcement().capabilities,
        capabilities::of_this_build()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_that_sends_unknown_kinds_keeps_its_link() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("t", "true"));
    let mut client = Process::start(&mut fleet.run_command(&suite, &[]));
    let (link, mut control) = connect(&fleet, Role::Agent).await;
    register(&mut control).await;
    control.sender.send_bytes(&UNKNOWN_KIND).await.unwrap();

    let mut stream = link.open().await.unwrap();
    stream.sender.send_bytes(&UNKNOWN_KIND).await.unwrap();
    let answer: Answer<()> = stream.receiver.expect().await.unwrap();
    assert!(
        answer
            .unwrap_err()
            .contains("does not know transfer number 99")
    );

    let assignment = take_a_test(&mut control).await;
    control.sender.send(&passed(assignment)).await.unwrap();
    client.await_output("a.relux/t: ok");
    assert!(!link.is_closed());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_gives_no_verdict_on_a_test_that_it_cannot_match() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let _agent = fleet.agent("a");
    let mut plan = plan_that_needs("format:relux");
    plan.tests[0].id = "only/on-the-client".to_owned();
    submit(&fleet, plan, Vec::new(), RUN_FOLDER).await.unwrap();

    let watched = fleet.manage(&suite, "client", &["watch", RUN_ID]).finish();
    watched
        .exits(3)
        .says("does not find the test only/on-the-client");
}
