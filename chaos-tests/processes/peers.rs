//! Peers with a good token that send what no relux would.

use std::fs;

use relux_files::frame::{self, MAX_FRAME};
use relux_files::{Entry, Node, Packing, Tree};
use relux_model::agent::{AgentInfo, Assignment, AttemptEnd, FromAgent, Register, ToAgent};
use relux_model::ids::Lease;
use relux_model::plan::{Plan, PlannedTest};
use relux_model::verdict::Verdict;
use relux_model::{Digest, RelPath};
use relux_wire::messages::{Job, Receipt, TransferRequest, Welcome};
use relux_wire::net::{self, Link, Role, Stream};
use relux_wire::request::{Answer, Request, RunSpec};

use crate::support::{Finish, Fleet, Process, Suite, runs};

async fn connect(fleet: &Fleet, role: Role) -> (Link, Stream) {
    net::connect(
        &fleet.address,
        &fleet.token(role.name()).parse().unwrap(),
        role,
    )
    .await
    .unwrap()
}

/// Plays an agent up to its first test.
async fn take_a_test(control: &mut Stream) -> Assignment {
    let info = AgentInfo {
        name: "odd".into(),
        slots: 1,
        ..AgentInfo::default()
    };
    control
        .sender
        .send(&Register {
            info,
            resume_state: Default::default(),
        })
        .await
        .unwrap();
    control.receiver.expect::<Welcome>().await.unwrap();
    loop {
        match control.receiver.expect().await.unwrap() {
            ToAgent::Prepare { run, .. } => control
                .sender
                .send(&FromAgent::Prepared { run, skips: vec![] })
                .await
                .unwrap(),
            ToAgent::Start(order) => return order,
            _ => {}
        }
    }
}

fn passed(Assignment { run, lease, .. }: Assignment) -> FromAgent {
    FromAgent::Ended {
        run,
        lease,
        end: AttemptEnd::Finished(Box::new(Verdict::Pass.into())),
    }
}

async fn submit(link: &Link, tests: Vec<PlannedTest>, entries: Vec<Entry<Digest>>, reports: &str) {
    let listing = Tree { entries }.encode().unwrap();
    let job = Job {
        run_id: "odd".into(),
        tree: Digest::of(&listing),
        run_dir: RelPath::new("out").unwrap(),
        cwd: None,
        caller_root: "suite".into(),
        isolation: Default::default(),
        env: Vec::new(),
        request: String::new(),
        trace: None,
        debug_options: Default::default(),
    };
    let plan = Plan {
        tests,
        agent_wait: std::time::Duration::from_secs(100),
        ..Plan::default()
    };
    let spec = Box::new(RunSpec {
        plan,
        reports: reports.into(),
    });
    let mut stream = link.open().await.unwrap();
    stream
        .sender
        .send(&Request::Submit {
            spec,
            job: Box::new(job),
            is_detached: true,
        })
        .await
        .unwrap();
    assert_eq!(
        stream.receiver.expect::<Answer<bool>>().await.unwrap(),
        Ok(true)
    );
    let folder = tempfile::tempdir().unwrap();
    let mut source = relux_files::BlobStore::open(folder.path()).unwrap();
    source
        .insert(&Digest::of(&listing), listing.len() as u64, 0, &listing[..])
        .unwrap();
    let upload = move |from: &mut _, to: &mut _| {
        relux_files::serve(from, to, &mut source).and_then(|()| frame::read::<Answer<()>>(from))
    };
    stream.blocking(upload).await.unwrap().unwrap();
}

fn planned(log_dir: &str) -> PlannedTest {
    let (text, log_dir) = (String::new, RelPath::new(log_dir).unwrap());
    let requirements = Default::default();
    PlannedTest {
        id: text(),
        name: text(),
        path: text(),
        position: 0,
        log_dir,
        requirements,
        after: vec![],
        priority: 0,
        recorded: None,
        waiver: None,
        invalid: None,
    }
}

fn reports(folder: &str) -> String {
    format!(
        r#"{{"folder":"{folder}","suite":"s","tap":false,"junit":false,"rejected":[],"effects":[]}}"#
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn an_oversized_frame_is_refused_from_its_header() {
    let fleet = Fleet::start();
    let (link, _control) = connect(&fleet, Role::Client).await;
    let mut stream = link.open().await.unwrap();
    stream
        .sender
        .send_bytes(&(MAX_FRAME as u32 + 1).to_le_bytes())
        .await
        .unwrap();
    assert!(
        stream
            .receiver
            .expect::<Answer<()>>()
            .await
            .unwrap()
            .unwrap_err()
            .contains("over the limit")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_without_its_lease_turns_nothing_green() {
    let (fleet, suite) = (Fleet::start(), Suite::new(&runs("fails", "false")));
    let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
    let (link, mut control) = connect(&fleet, Role::Agent).await;
    let order @ Assignment {
        run: key, lease, ..
    } = take_a_test(&mut control).await;
    let gives_up = FromAgent::Ended {
        run: key,
        lease,
        end: AttemptEnd::HostFault("gave up".into()),
    };
    for message in [
        passed(Assignment {
            lease: Lease(lease.0 + 1),
            ..order
        }),
        gives_up,
        passed(order),
        FromAgent::Draining,
    ] {
        control.sender.send(&message).await.unwrap();
    }
    // Its answer to the last message shows that it has had the others.
    assert_eq!(
        control.receiver.expect::<ToAgent>().await.unwrap(),
        ToAgent::Collect { run: key }
    );
    link.close("done").await;
    run.await_output("gave up");
    let _agent = fleet.agent("a");
    run.finish().exits(1).says("0 passed; 1 failed");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agents_links_lead_the_client_nowhere() {
    let (fleet, suite) = (Fleet::start(), Suite::new(&runs("t", "true")));
    let (victim, sent) = (suite.outside.join("victim"), tempfile::tempdir().unwrap());
    fs::write(&victim, "private").unwrap();
    fs::write(
        sent.path().join("events.json"),
        r#"{"events":[],"shells":[{"log":"s.log","start":0,"bytes":7}]}"#,
    )
    .unwrap();
    ["event.html", "s.log"]
        .iter()
        .for_each(|name| std::os::unix::fs::symlink(&victim, sent.path().join(name)).unwrap());
    let mut packed = tempfile::NamedTempFile::new().unwrap();
    let (bundle, _) = relux_files::bundle::pack(
        &Packing {
            root: sent.path().into(),
            except: None,
            artifact_limit: 0,
        },
        packed.as_file_mut(),
    )
    .unwrap();

    let run = Process::start(&mut fleet.run_command(&suite, &[]));
    let (link, mut control) = connect(&fleet, Role::Agent).await;
    let (order, mut stream) = (take_a_test(&mut control).await, link.open().await.unwrap());
    stream
        .sender
        .send(&TransferRequest::Deliver {
            run: order.run,
            message: passed(order),
            bundle,
        })
        .await
        .unwrap();
    stream
        .sender
        .send_bytes(&fs::read(packed.path()).unwrap())
        .await
        .unwrap();
    stream.receiver.expect::<Receipt>().await.unwrap().unwrap();
    link.close("done").await;
    run.finish().exits(0);
    assert_eq!(fs::read_to_string(&victim).unwrap(), "private");
    assert!(
        !suite
            .read_latest("logs/relux/tests/a/t/event.html")
            .contains("private")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clients_links_lead_an_agent_nowhere() {
    let (fleet, suite) = (Fleet::start(), Suite::new(""));
    let _agent = fleet.agent("a");
    let entry = |path: &str, node| Entry {
        path: RelPath::new(path).unwrap(),
        node,
    };
    let entries = vec![
        entry(
            "door",
            Node::Link {
                target: suite.outside.clone().into(),
            },
        ),
        entry("door/planted", Node::Folder),
    ];
    submit(
        &connect(&fleet, Role::Client).await.0,
        vec![planned("logs/t")],
        entries,
        &reports("run-2026-01-01-00-00-00-odd"),
    )
    .await;
    Process::start(&mut fleet.manage(&suite, "client", &["watch", "odd"]))
        .await_output("is not inside a folder that was sent");
    assert!(!suite.outside.join("planted").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_run_cannot_choose_where_it_is_fetched_to() {
    let plain = "run-2026-01-01-00-00-00-odd";
    for (folder, log_dirs) in [
        ("../../x/run-2026-01-01-00-00-00-odd", &["logs/a"][..]),
        (plain, &["logs/a", "logs/a/b"]),
        (plain, &["assets"]),
    ] {
        let (fleet, suite) = (Fleet::start(), Suite::new(""));
        let tests = log_dirs.iter().map(|it| planned(it)).collect();
        submit(
            &connect(&fleet, Role::Client).await.0,
            tests,
            Vec::new(),
            &reports(folder),
        )
        .await;
        fleet
            .manage(&suite, "admin", &["fetch", "odd"])
            .finish()
            .exits(1)
            .says("cannot be used");
    }
}
