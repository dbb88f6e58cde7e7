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
use relux_client::driver::{self, WatchRequest, Watched};
use relux_client::{Connection, credentials};

const FORMAT_VERSION: u32 = 1;

pub async fn fleet(args: FleetCommand) -> Result<Status> {
    let (root, manifest) = project_if_any(None)?
        .map(|project| (project.root, project.manifest))
        .unwrap_or_default();
    let (address, token) = credentials::find(
        args.access.remote.as_deref(),
        args.access.token_file.as_deref(),
        &manifest,
    )?;
    let connection = crate::connect::open(address, token).await?;
    let done = match args.action {
        FleetAction::Watch { run, progress } => {
            return collect(connection, root, run, Some(progress)).await;
        }
        FleetAction::Fetch(run) => return collect(connection, root, run, None).await,
        FleetAction::Status(list) => status(&connection, list.format).await,
        FleetAction::Runs(list) => {
            connection
                .ask(&Request::Runs)
                .await
                .map(|runs: Vec<_>| match list.format {
                    ListFormat::Json => print_json(json!({ "runs": runs })),
                    ListFormat::Text => print_runs(&runs),
                })
        }
        FleetAction::Cancel { run } => connection
            .ask(&Request::Stop {
                run: run.clone(),
                cause: None,
            })
            .await
            .map(|was_live| {
                let news = if was_live {
                    "is cancelled; its cleanups will still run"
                } else {
                    "had already finished"
                };
                console::line(&format!("run {run} {news}"));
            }),
        FleetAction::Drain { agent } => connection
            .ask(&Request::Drain {
                agent: agent.clone(),
            })
            .await
            .map(|()| {
                console::line(&format!("agent {agent} will finish its tests, and exit"));
            }),
        FleetAction::Token(action) => token_action(&connection, action).await,
    };
    connection.close().await;
    done.map(|()| Status::Ok)
}

/// With no `progress`, only the result is shown.
async fn collect(
    connection: Connection,
    root: PathBuf,
    args: Collect,
    progress: Option<Progress>,
) -> Result<Status> {
    let request = WatchRequest {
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
        Watched::Followed(status) => Ok(status),
        Watched::AlreadyHere { run_dir, summary } => {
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
    let agents: Vec<AgentStatus> = connection.ask(&Request::Agents).await?;
    let mut runs: Vec<RunListing> = connection.ask(&Request::Runs).await?;
    runs.retain(|run| run.finished.is_none());
    if format == ListFormat::Json {
        print_json(json!({ "agents": agents, "runs": runs }));
        return Ok(());
    }
    let (busy, slots) = agents.iter().fold((0, 0), |(busy, slots), it| {
        (busy + it.busy, slots + it.slots)
    });
    let (agent_count, run_count) = (counted(agents.len(), "agent"), counted(runs.len(), "run"));
    console::print(&format!(
        "{agent_count}, {busy} of {} busy, {run_count} under way\n",
        counted(slots, "slot")
    ));
    let row = |agent: &AgentStatus| {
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
            Vec::from_iter(
                agent
                    .labels
                    .iter()
                    .map(|(key, value)| format!("{key}={value}")),
            )
            .join(" "),
        ]
    };
    if !agents.is_empty() {
        console::print("\n");
        print_table(
            ["AGENT", "STATE", "BUSY", "ISOLATION", "LABELS"],
            agents.iter().map(row),
        );
    }
    if !runs.is_empty() {
        console::print("\n");
        print_runs(&runs);
    }
    Ok(())
}

fn print_runs(runs: &[RunListing]) {
    let row = |run: &RunListing| {
        let state = match (run.finished, run.detached) {
            (Some(_), _) => "finished",
            (None, true) => "detached",
            (None, false) => "running",
        };
        let (done, not_ok) = (
            format!("{}/{}", run.done, run.tests),
            run.not_ok.to_string(),
        );
        [
            run.id.clone(),
            run.suite.clone(),
            run.owner.clone(),
            time(run.submitted),
            state.to_owned(),
            done,
            not_ok,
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
                .ask(&Request::CreateToken {
                    name,
                    role,
                    lifetime: expires.map(|it| it.0),
                })
                .await?;
            console::print(&format!("{}\n", visible(&token)));
        }
        TokenAction::Revoke { name } => {
            connection
                .ask::<()>(&Request::RevokeToken { name: name.clone() })
                .await?;
            console::line(&format!(
                "token {name} is revoked, and its links are closed"
            ));
        }
        TokenAction::List(list) => {
            let grants: Vec<Grant> = connection.ask(&Request::Tokens).await?;
            let row = |it: &Grant| {
                [
                    it.name.clone(),
                    it.role.name().to_owned(),
                    time(it.created),
                    it.expires.map_or("never".into(), time),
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
        .and_then(|it| DateTime::from_timestamp(it, 0));
    time.map_or(String::new(), |time| {
        time.format("%Y-%m-%d %H:%M UTC").to_string()
    })
}

fn print_json(lists: impl Serialize) {
    let mut all = json!(lists);
    all["format_version"] = FORMAT_VERSION.into();
    console::print(&format!("{all:#}\n"));
}

fn print_table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let rows = Vec::from_iter(
        [header.map(str::to_owned)]
            .into_iter()
            .chain(rows.map(|row| row.map(|it| visible(&it).into()))),
    );
    let widths: [usize; N] = std::array::from_fn(|at| {
        rows.iter()
            .map(|row| row[at].chars().count())
            .max()
            .unwrap_or(0)
    });
    for row in rows {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count()));
        console::print(&format!("{}\n", cells.collect::<String>().trim_end()));
    }
}
