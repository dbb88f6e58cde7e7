//! The HTTP side: the dashboard's pages, the JSON API behind them, and metrics. `docs/dashboard.md` lists the routes.

mod access;
mod api;
mod files;
mod listen;
mod pages;
mod replay;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use tokio::sync::Semaphore;

pub use listen::{Certificate, Dashboard};

use super::Shared;
use super::desk::Refusal;

/// No request has more to say than a token.
const MAX_BODY: usize = 4096;

/// How many pages are made at once. Tests' results need the other threads.
const WORKERS: usize = 2;

const SCRIPTS: [(&str, &str); 2] = [
    ("live.js", include_str!("../../../assets/live.js")),
    ("watch.js", include_str!("../../../assets/watch.js")),
];

struct AppState {
    shared: Arc<Shared>,
    sessions: access::Sessions,
    replays: replay::Replays,
    shelf: files::Shelf,
    workers: Arc<Semaphore>,
}

type With = State<Arc<AppState>>;

fn router(shared: Arc<Shared>, is_tls: bool) -> anyhow::Result<Router> {
    let site = Arc::new(AppState {
        sessions: access::Sessions::new(is_tls),
        replays: Default::default(),
        shelf: files::Shelf::new(shared.state.clear_scratch()?),
        workers: Arc::new(Semaphore::new(WORKERS)),
        shared,
    });
    let open = Router::new()
        .route("/healthz", get(api::health))
        .route("/signin", get(access::form).post(access::sign_in));
    let guarded = Router::new()
        .route("/", get(pages::fleet))
        .route("/runs", get(pages::runs))
        .route("/insights", get(pages::insights))
        .route("/runs/{run}/index.html", get(pages::run))
        .route("/runs/{run}/tests/{test}", get(pages::test))
        .route("/runs/{run}/{*path}", get(files::serve))
        .route("/assets/{name}", get(asset))
        .route("/signout", post(access::sign_out))
        .route("/metrics", get(api::metrics))
        .route("/api/v1/agents", get(api::agents))
        .route("/api/v1/agents/{name}/drain", post(api::drain))
        .route("/api/v1/queue", get(api::queue))
        .route("/api/v1/insights", get(api::insights))
        .route("/api/v1/runs", get(api::runs))
        .route("/api/v1/runs/{run}", get(api::run))
        .route("/api/v1/runs/{run}/cancel", post(api::cancel))
        .route(
            "/api/v1/runs/{run}/tests/{test}/terminal",
            get(api::terminal),
        )
        .fallback(async || missing())
        .layer(middleware::from_fn_with_state(
            site.clone(),
            access::authenticate,
        ));
    let all = open
        .merge(guarded)
        .layer(middleware::from_fn(access::guard_origin));
    Ok(all.layer(DefaultBodyLimit::max(MAX_BODY)).with_state(site))
}

impl AppState {
    /// Runs `work` where it may block, when a worker is free.
    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let (turn, site) = (self.workers.clone().acquire_owned().await?, self.clone());
        Ok(tokio::task::spawn_blocking(move || (work(&site), turn).0).await??)
    }
}

async fn asset(Path(name): Path<String>) -> Answer<Response> {
    let (_, text) = relux_report::pages::ASSETS
        .iter()
        .chain(&SCRIPTS)
        .find(|it| it.0 == name)
        .ok_or_else(missing)?;
    let kind = if name.ends_with(".css") {
        "text/css; charset=utf-8"
    } else {
        "text/javascript; charset=utf-8"
    };
    Ok(([(header::CONTENT_TYPE, kind)], *text).into_response())
}

/// It goes out as `{"error": …}`.
struct Failure(StatusCode, String);

type Answer<T> = Result<T, Failure>;

fn missing() -> Failure {
    Failure(StatusCode::NOT_FOUND, "there is nothing here".to_owned())
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        let status = match error.downcast_ref() {
            Some(Refusal::Missing(_)) => StatusCode::NOT_FOUND,
            Some(Refusal::Forbidden(_)) => StatusCode::FORBIDDEN,
            None => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, format!("{error:#}"))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}
