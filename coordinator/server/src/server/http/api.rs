//! The handlers of the JSON API, the health check and the metrics.

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{App, Caller, HttpResult};
use crate::state::Insights;

/// The time within which a healthy scheduler answers.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn health(State(app): App) -> (StatusCode, &'static str) {
    // A scheduler that has ended gives the default, which is false.
    let is_alive = app.shared.scheduler.look(|_| true);
    if timeout(HEALTH_TIMEOUT, is_alive).await == Ok(true) {
        (StatusCode::OK, "ok\n")
    } else {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "the scheduler does not answer\n",
        )
    }
}

pub(super) async fn metrics(State(app): App) -> impl IntoResponse {
    let shared = &app.shared;
    let (agents, queue_depth) = shared
        .scheduler
        .look(|scheduler| (scheduler.agents(), scheduler.queue_depth()))
        .await;
    let agents: Vec<_> = agents.into_iter().map(|(_, status)| status).collect();

    let text = shared
        .metrics
        .render(&agents, queue_depth, shared.live.count());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}

pub(super) async fn agents(State(app): App) -> Json<Value> {
    Json(json!({ "agents": app.agents().await, "lost": app.shared.agents.lost() }))
}

pub(super) async fn queue(State(app): App, Extension(grant): Caller) -> Json<Value> {
    Json(json!({ "queue": app.queue(&grant).await }))
}

pub(super) async fn runs(State(app): App) -> HttpResult<Json<Value>> {
    let listings = app.listings(app.runs().await?).await?;
    Ok(Json(json!({ "runs": listings })))
}

pub(super) async fn run(
    State(app): App,
    Extension(grant): Caller,
    Path(id): Path<String>,
) -> HttpResult<impl IntoResponse> {
    let view = app.run(&grant, &id).await?;
    // A large run takes too long to encode on the thread of a request.
    let json = app.work(move |_| Ok(serde_json::to_vec(&view)?)).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], json))
}

pub(super) async fn insights(
    State(app): App,
    Extension(grant): Caller,
) -> HttpResult<Json<Insights>> {
    Ok(Json(app.insights(&grant).await?))
}

pub(super) async fn cancel(
    State(app): App,
    Extension(grant): Caller,
    Path(id): Path<String>,
) -> HttpResult<Json<Value>> {
    let was_under_way = app.shared.stop_run(&grant, &id, None).await?;
    Ok(Json(json!({ "was_under_way": was_under_way })))
}

pub(super) async fn drain(
    State(app): App,
    Extension(grant): Caller,
    Path(name): Path<String>,
) -> HttpResult<Json<Value>> {
    app.shared.drain_agent(&grant, &name).await?;
    Ok(Json(json!({ "draining": name })))
}
