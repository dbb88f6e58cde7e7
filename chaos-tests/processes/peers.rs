//! Peers with a good token that send what no relux would.

use std::fs;
use std::os::unix::fs::symlink;

use relux_files::frame::MAX_FRAME;
use relux_files::{Entry, Node, Packing, bundle};
use relux_model::RelPath;
use relux_model::agent::{Assignment, AttemptEnd, FromAgent, ToAgent};
use relux_model::ids::Lease;
use relux_wire::messages::{Instruction, Receipt, TransferRequest};
use relux_wire::net::Role;
use relux_wire::request::Answer;

use crate::scripted::{RUN_FOLDER, RUN_ID, connect, passed, plan, register, submit, take_a_test};
use crate::support::{Finish, Fleet, Process, Suite, runs};

#[tokio::test(flavor = "multi_thread")]
async fn an_oversized_frame_is_refused_from_its_header() {
    let fleet = Fleet::start();
    let (link, _control) = connect(&fleet, Role::Client).await;
    let mut stream = link.open().await.unwrap();
    let header = (MAX_FRAME as u32 + 1).to_le_bytes();
    stream.sender.send_bytes(&header).await.unwrap();
    let answer: Answer<()> = stream.receiver.expect().await.unwrap();
    assert!(answer.unwrap_err().contains("over the limit"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_without_its_lease_turns_nothing_green() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("fails", "false"));
    let mut client = Process::start(&mut fleet.run_command(&suite, &[]));
    let (link, mut control) = connect(&fleet, Role::Agent).await;
    register(&mut control).await;
    let assignment = take_a_test(&mut control).await;

    let Assignment { run, lease, .. } = assignment;
    let never_given = Assignment {
        lease: Lease(lease.0 + 1),
        ..assignment
    };
    let end = AttemptEnd::HostFault("gave up".into());
    let gives_up = FromAgent::Ended { run, lease, end };
    for message in [
        passed(never_given),
        gives_up,
        passed(assignment),
        FromAgent::Draining,
    ] {
        control.sender.send(&message).await.unwrap();
    }
    // The answer to the last message shows that the coordinator has had the others.
    let answer: Instruction = control.receiver.expect().await.unwrap();
    assert_eq!(answer.message, ToAgent::Collect { run });
    link.close("done").await;

    client.await_output("gave up");
    let _agent = fleet.agent("a");
    client.finish().exits(1).says("0 passed; 1 failed");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agents_links_lead_the_client_nowhere() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("t", "true"));
    let victim = suite.outside.join("victim");
    fs::write(&victim, "private").unwrap();

    let logs = tempfile::tempdir().unwrap();
    let events = r#"{"events":[],"shells":[{"log":"s.log","start":0,"bytes":7}]}"#;
    fs::write(logs.path().join("events.json"), events).unwrap();
    for name in ["event.html", "s.log"] {
        symlink(&victim, logs.path().join(name)).unwrap();
    }
    let packing = Packing {
        root: logs.path().into(),
        except: Default::default(),
        artifact_limit: 0,
    };
    let mut bytes = Vec::new();
    let bundle = bundle::pack_folder(&packing, &mut bytes).unwrap().bundle;

    let client = Process::start(&mut fleet.run_command(&suite, &[]));
    let (link, mut control) = connect(&fleet, Role::Agent).await;
    register(&mut control).await;
    let assignment = take_a_test(&mut control).await;
    let request = TransferRequest::Deliver {
        run: assignment.run,
        message: passed(assignment),
        bundle,
    };
    let mut stream = link.open().await.unwrap();
    stream.sender.send(&request).await.unwrap();
    stream.sender.send_bytes(&bytes).await.unwrap();
    stream.receiver.expect::<Receipt>().await.unwrap().unwrap();
    link.close("done").await;

    client.finish().exits(0);
    assert_eq!(fs::read_to_string(&victim).unwrap(), "private");
    let page = suite.read_latest("logs/relux/tests/a/t/event.html");
    assert!(!page.contains("private"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clients_links_lead_an_agent_nowhere() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let _agent = fleet.agent("a");
    let entry = |path: &str, node| Entry {
        path: RelPath::new(path).unwrap(),
        node,
    };
    let target = suite.outside.clone().into();
    let entries = vec![
        entry("door", Node::Link { target }),
        entry("door/planted", Node::Folder),
    ];
    submit(&fleet, plan(&["logs/t"]), entries, RUN_FOLDER)
        .await
        .unwrap();

    Process::start(&mut fleet.manage(&suite, "client", &["watch", RUN_ID]))
        .await_output("is not inside a folder that was sent");
    assert!(!suite.outside.join("planted").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_run_cannot_choose_where_it_is_fetched_to() {
    for (folder, log_dirs) in [
        ("../../x/run-2026-01-01-00-00-00-odd", &["logs/a"][..]),
        (RUN_FOLDER, &["logs/a", "logs/a/b"]),
        (RUN_FOLDER, &["assets"]),
    ] {
        let fleet = Fleet::start();
        let suite = Suite::new("");
        submit(&fleet, plan(log_dirs), Vec::new(), folder)
            .await
            .unwrap();
        let fetched = fleet.manage(&suite, "admin", &["fetch", RUN_ID]).finish();
        fetched.exits(1).says("cannot be used");
    }
}
