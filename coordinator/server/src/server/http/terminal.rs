//! The API for the terminals of a running test.
//!
//! Each request has an attach session of its own, so nothing is ever sent that the viewer has not
//! just asked for.

use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::{Extension, Json};
use relux_files::frame;
use relux_files::pipe::Pipe;
use relux_model::attach::{DebugRequest, DebugResponse, MAX_MESSAGE, Offset, ShellKey};
use relux_model::plan::TestIndex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{App, Caller, HttpError, HttpResult};
use crate::server::authz::Right;

/// The time within which a test's thread must answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
pub(super) struct TerminalQuery {
    /// The shell to read. Without it, or if there is no such shell, the newest is read.
    shell: Option<ShellKey>,
    /// Where the last answer ended, as `SHELL:OFFSET`.
    after: Option<String>,
}

impl TerminalQuery {
    /// Where to go on reading, unless the last answer was about another shell.
    fn offset_in(&self, shell: ShellKey) -> Option<Offset> {
        let offset = self.after.as_ref()?.strip_prefix(&format!("{shell}:"))?;
        Some(Offset::At(offset.parse().ok()?))
    }
}

/// Lists a test's shells, and gives what one of them has printed.
pub(super) async fn read(
    State(app): App,
    Extension(grant): Caller,
    Path((run, test)): Path<(String, TestIndex)>,
    Query(query): Query<TerminalQuery>,
) -> HttpResult<Json<Value>> {
    let mut session = app
        .shared
        .attach_to_test(&grant, Right::Look, &run, test)
        .await?;
    let DebugResponse::Shells(shells) = ask(&mut session, DebugRequest::Shells).await? else {
        return Err(HttpError::NotFound);
    };
    let list: Vec<Value> = shells
        .iter()
        .map(|shell| json!({ "key": shell.key, "name": shell.name, "has_ended": shell.has_ended }))
        .collect();

    let chosen = shells.iter().find(|shell| Some(shell.key) == query.shell);
    let Some(shell) = chosen.or(shells.last()).map(|shell| shell.key) else {
        return Ok(Json(json!({ "shells": list, "shell": null })));
    };

    let request = DebugRequest::Read {
        shell,
        from: query.offset_in(shell).unwrap_or(Offset::Recent),
        wait_for_output: false,
    };
    let DebugResponse::Output(output) = ask(&mut session, request).await? else {
        return Err(HttpError::NotFound);
    };
    Ok(Json(json!({
        "shells": list,
        "shell": shell,
        "start": output.start,
        "end": output.end(),
        "text": String::from_utf8_lossy(&output.bytes),
    })))
}

async fn ask(session: &mut Pipe, request: DebugRequest) -> HttpResult<DebugResponse> {
    let exchange = async {
        frame::send_message(session, &request).await?;
        frame::receive_message(session, MAX_MESSAGE).await
    };
    match timeout(ANSWER_TIMEOUT, exchange).await {
        Ok(Ok(response)) => Ok(response),
        // The session ends with its test.
        Ok(Err(error)) => {
            tracing::debug!(%error, "a terminal could not be read");
            Err(HttpError::NotFound)
        }
        Err(_elapsed) => Err(HttpError::AgentTimeout),
    }
}
