//! The HTTP side: the dashboard's pages, the JSON API behind them, and metrics.
//! `docs/dashboard.md` lists the routes.

mod access;
mod api;
mod error;
mod files;
mod listen;
mod pages;
mod replay;

mod sessions;
mod sign_in;
mod terminal;
mod unpack_cache;
mod views;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router, middleware};
use relux_files::FileError;
use relux_wire::request::Grant;
use tokio::sync::Semaphore;

use super::Shared;
use error::{HttpError, HttpResult};
pub use listen::{Certificate, Dashboard, DashboardError};
use replay::ReplayCache;

use sessions::Sessions;
use unpack_cache::UnpackCache;

/// The most bytes in a request's body. No request has more to say than a token.
const MAX_BODY: usize = 4096;

/// How many pages are made at once. Tests' results need the other threads.
const WORKERS: usize = 2;

/// The dashboard's own scripts, by name. The other assets are those of the reports.
const SCRIPTS: [(&str, &str); 2] = [
    ("live.js", include_str!("../../../assets/live.js")),
    ("watch.js", include_str!("../../../assets/watch.js")),
];

/// What all requests share.
struct AppState {
    shared: Arc<Shared>,
    sessions: Sessions,
    replays: ReplayCache,

    unpacked: UnpackCache,
    workers: Arc<Semaphore>,
}

/// Gives a handler the [`AppState`].
type App = State<Arc<AppState>>;

/// Gives a guarded route's handler the grant of the token behind the request.
type Caller = Extension<Grant>;

fn router(shared: Arc<Shared>, sessions: Sessions) -> Result<Router, FileError> {
    let app = Arc::new(AppState {
        sessions,
        replays: ReplayCache::default(),

        unpacked: UnpackCache::new(shared.state.clear_scratch()?),
        workers: Arc::new(Semaphore::new(WORKERS)),
        shared,
    });

    let open = Router::new()
        .route("/healthz", get(api::health))
        .route("/signin", get(sign_in::form).post(sign_in::sign_in));
    let guarded = Router::new()
        .route("/", get(pages::fleet))
        .route("/runs", get(pages::runs))
        .route("/insights", get(pages::insights))
        .route("/runs/{run}/index.html", get(pages::run))
        .route("/runs/{run}/tests/{test}", get(pages::test))
        .route("/runs/{run}/{*path}", get(files::serve))
        .route("/assets/{name}", get(asset))
        .route("/signout", post(sign_in::sign_out))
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
            get(terminal::read),
        )
        .fallback(async || HttpError::NotFound)
        .layer(middleware::from_fn_with_state(
            app.clone(),
            access::authenticate,
        ));

    Ok(open
        .merge(guarded)
        .layer(middleware::from_fn(access::guard_origin))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(app))
}

impl AppState {
    /// Runs `work` on a thread where it may block, when a worker is free.
    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> HttpResult<T> + Send + 'static,
    ) -> HttpResult<T> {
        let permit = self.workers.clone().acquire_owned().await?;
        let app = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            // The worker stays taken until the work ends, even if the request is dropped.
            let _permit = permit;
            work(&app)
        });
        task.await?
    }
}

async fn asset(Path(name): Path<String>) -> HttpResult<Response> {
    asset_named(&name)
}

fn asset_named(name: &str) -> HttpResult<Response> {
    let (_, text) = relux_report::pages::ASSETS
        .iter()
        .chain(&SCRIPTS)
        .find(|(known, _)| *known == name)
        .ok_or(HttpError::NotFound)?;
    let content_type = if name.ends_with(".css") {
        "text/css; charset=utf-8"
    } else {
        "text/javascript; charset=utf-8"
    };
    Ok(([(header::CONTENT_TYPE, content_type)], *text).into_response())
}
