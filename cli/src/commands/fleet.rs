//! `relux fleet`: a coordinator's agents, runs and tokens.

use std::path::PathBuf;

use anyhow::Result;
use chrono::DateTime;
use relux_model::agent::AgentStatus;
use relux_model::output::visible;
use relux_model::status::Status;
use relux_report::{INDEX_PAGE, file_url};
use relux_wire::net::Role;
use relux_wire::request::{Grant, Request, RunListing};
use serde::Serialize;
use serde_json::json;

use crate::args::{self, Collect, FleetAction, FleetCommand, ListFormat, Progress, TokenAction};
use crate::console::{self, Console, Diagnostics, counted};
use crate::selection::project_if_any;
use relux_client::Connection;
use relux_client::driver::{self, FollowRequest, WatchOutcome};

const FORMAT_VERSION: u32 = 1;

pub async fn fleet(args: FleetCommand) -> Result<Status> {
    let (root, manifest) = match project_if_any(None)? {
        Some(project) => (project.root, project.manifest),
        None => Default::default(),
    };
    let connection = crate::connect::open(&args.access, &manifest).await?;
    let done = match args.action {
        FleetAction::Watch { run, progress } => {
            return collect(connection, root, run, Some(progress)).await;
        }
        FleetAction::Fetch(run) => return collect(connection, root, run, None).await,
        FleetAction::Status(list) => status(&connection, list.format).await,
        FleetAction::Runs(list) => runs(&connection, list.format).await,
        FleetAction::Cancel { run } => cancel(&connection, run).await,
        FleetAction::Drain { agent } => drain(&connection, agent).await,
        FleetAction::Token(action) => token_action(&connection, action).await,
    };
    connection.close().await;
    done.map(|()| Status::Ok)
}

async fn runs(connection: &Connection, format: ListFormat) -> Result<()> {
    let runs: Vec<RunListing> = connection.request(&Request::Runs).await?;
    match format {
        ListFormat::Json => print_json(json!({ "runs": runs })),
        ListFormat::Text => print_runs(&runs),
    }
    Ok(())
}

async fn cancel(connection: &Connection, run: String) -> Result<()> {
    let request = Request::Stop {
        run: run.clone(),
        cause: None,
    };
    let was_under_way: bool = connection.request(&request).await?;
    let news = if was_under_way {
        "is cancelled; its cleanups will still run"
    } else {
        "had already finished"
    };
    console::line(&format!("run {run} {news}"));
    Ok(())
}

async fn drain(connection: &Connection, agent: String) -> Result<()> {
    let request = Request::Drain {
        agent: agent.clone(),
    };
    connection.request::<()>(&request).await?;
    console::line(&format!("agent {agent} will finish its tests, and exit"));
    Ok(())
}

/// With no `progress`, only the result is shown.
async fn collect(
    connection: Connection,
    root: PathBuf,
    args: Collect,
    progress: Option<Progress>,
) -> Result<Status> {
    let request = FollowRequest {
        connection,
        run_id: args.run.clone(),
        out: args.out.unwrap_or_else(|| root.join("relux/out")),
        root,
        reconnect_for: args.reconnect_for.0,
        otlp_endpoint: args.otlp.endpoint,
        waiting_note: progress
            .is_none()
            .then_some("the run is still under way; waiting for its end"),
        warn: console::warning,
    };
    let mut console = Console::new(Diagnostics::default(), progress);
    match driver::watch(request, &mut console).await? {
        WatchOutcome::Followed(status) => Ok(status),
        WatchOutcome::AlreadyHere { run_dir, summary } => {
            let tally = console::tally(&summary);
            let page = file_url(&run_dir.join(INDEX_PAGE));
            console::line(&format!(
                "run {} is here already: {tally}\n  Test logs: {page}",
                args.run
            ));
            Ok(summary.status())
        }
    }
}

async fn status(connection: &Connection, format: ListFormat) -> Result<()> {
    let agents: Vec<AgentStatus> = connection.request(&Request::Agents).await?;
    let mut runs: Vec<RunListing> = connection.request(&Request::Runs).await?;
    runs.retain(|run| run.finished.is_none());
    if format == ListFormat::Json {
        print_json(json!({ "agents": agents, "runs": runs }));
        return Ok(());
    }
    let busy: usize = agents.iter().map(|agent| agent.busy).sum();
    let slots = agents.iter().map(|agent| agent.slots).sum();
    console::print(&format!(
        "{}, {busy} of {} busy, {} under way\n",
        counted(agents.len(), "agent"),
        counted(slots, "slot"),
        counted(runs.len(), "run")
    ));
    if !agents.is_empty() {
        console::print("\n");
        print_agents(&agents);
    }
    if !runs.is_empty() {
        console::print("\n");
        print_runs(&runs);
    }
    Ok(())
}

fn print_agents(agents: &[AgentStatus]) {
    let row = |agent: &AgentStatus| {
        let labels = agent
            .labels
            .iter()
            .map(|(key, value)| format!("{key}={value}"));
        [
            agent.name.clone(),
            if agent.draining { "draining" } else { "ready" }.to_owned(),
            format!("{}/{}", agent.busy, agent.slots),
            if agent.full_isolation {
                "full"
            } else {
                "process"
            }
            .to_owned(),
            Vec::from_iter(labels).join(" "),
            // Wire version 1 does not say.
            agent.build.as_deref().unwrap_or("wire-1").to_owned(),
        ]
    };
    let header = ["AGENT", "STATE", "BUSY", "ISOLATION", "LABELS", "BUILD"];
    print_table(header, agents.iter().map(row));
}

fn print_runs(runs: &[RunListing]) {
    let row = |run: &RunListing| {
        let state = match (run.finished, run.detached) {
            (Some(_), _) => "finished",
            (None, true) => "detached",
            (None, false) => "running",
        };
        let done = format!("{}/{}", run.done, run.tests);
        let not_ok = run.not_ok.to_string();
        [
            run.id.clone(),
            run.suite.clone(),
            run.owner.clone(),
            time(run.submitted),
            state.to_owned(),
            done,
            not_ok,
            run.status.map_or("-", Status::name).to_owned(),
        ]
    };
    print_table(
        [
            "RUN",
            "SUITE",
            "OWNER",
            "SUBMITTED",
            "STATE",
            "DONE",
            "NOT OK",
            "STATUS",
        ],
        runs.iter().map(row),
    );
}

async fn token_action(connection: &Connection, action: TokenAction) -> Result<()> {
    match action {
        TokenAction::Create {
            name,
            role,
            expires,
        } => {
            let role = match role {
                args::Role::Agent => Role::Agent,
                args::Role::Client => Role::Client,
                args::Role::Admin => Role::Admin,
                args::Role::Viewer => Role::Viewer,
            };
            let token: String = connection
                .request(&Request::CreateToken {
                    name,
                    role,
                    lifetime: expires.map(|time| time.0),
                })
                .await?;
            console::print(&format!("{}\n", visible(&token)));
        }
        TokenAction::Revoke { name } => {
            connection
                .request::<()>(&Request::RevokeToken { name: name.clone() })
                .await?;
            console::line(&format!(
                "token {name} is revoked, and its links are closed"
            ));
        }
        TokenAction::List(list) => {
            let grants: Vec<Grant> = connection.request(&Request::Tokens).await?;
            let row = |grant: &Grant| {
                [
                    grant.name.clone(),
                    grant.role.name().to_owned(),
                    time(grant.created),
                    grant.expires.map_or("never".into(), time),
                ]
            };
            match list.format {
                ListFormat::Json => print_json(json!({ "tokens": grants })),
                ListFormat::Text => print_table(
                    ["NAME", "ROLE", "CREATED", "EXPIRES"],
                    grants.iter().map(row),
                ),
            }
        }
    }
    Ok(())
}

fn time(seconds: u64) -> String {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|seconds| DateTime::from_timestamp(seconds, 0));
    time.map_or(String::new(), |time| {
        time.format("%Y-%m-%d %H:%M UTC").to_string()
    })
}

fn print_json(lists: impl Serialize) {
    let mut all = json!(lists);
    all["format_version"] = FORMAT_VERSION.into();
    console::print(&format!("{all:#}\n"));
}

fn print_table<const N: usize>(header: [&str; N], body: impl Iterator<Item = [String; N]>) {
    let mut rows = vec![header.map(str::to_owned)];
    rows.extend(body.map(|row| row.map(|cell| visible(&cell).into_owned())));
    let mut widths = [0; N];
    for row in &rows {
        for (cell, width) in row.iter().zip(&mut widths) {
            *width = cell.chars().count().max(*width);
        }
    }
    for row in rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(widths) {
            line += cell;
            line += &" ".repeat(width + 2 - cell.chars().count());
        }
        console::print(&format!("{}\n", line.trim_end()));
    }
}
