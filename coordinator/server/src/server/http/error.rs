//! Why a request fails, and the status that each reason gets.

use std::io;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use relux_files::FileError;
use tokio::sync::AcquireError;
use tokio::task::JoinError;

use super::unpack_cache::UnpackError;
use crate::server::service::ServiceError;
use crate::state::StateError;

pub(super) type HttpResult<T> = Result<T, HttpError>;

/// Why a request failed. It goes out as `{"error": …}`.
#[derive(Debug, thiserror::Error)]
pub(super) enum HttpError {
    #[error("this needs a token of this coordinator that has not expired or been revoked")]
    Unauthenticated,
    #[error("an agent's token opens nothing here")]
    AgentToken,
    #[error("that request does not come from this dashboard")]
    ForeignOrigin,
    #[error("there is nothing here")]
    NotFound,
    #[error("the run has no such file")]
    NoSuchFile,
    #[error("the test's agent does not answer")]
    AgentTimeout,
    #[error("these files cannot be shown here; `relux fleet fetch` gets them: {0}")]
    Unpack(UnpackError),
    /// A stored plan does not hold together, for this reason.
    #[error("{0}")]
    InvalidPlan(relux_model::plan::PlanError),
    #[error(transparent)]
    Service(#[from] ServiceError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    /// The system gave no random bytes for a new session.
    #[error(transparent)]
    Random(io::Error),
    #[error(transparent)]
    NoWorker(#[from] AcquireError),
    #[error(transparent)]
    Interrupted(#[from] JoinError),
}

impl HttpError {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Unauthenticated => StatusCode::UNAUTHORIZED,
            Self::AgentToken | Self::ForeignOrigin | Self::Service(ServiceError::Forbidden(_)) => {
                StatusCode::FORBIDDEN
            }
            Self::NotFound
            | Self::NoSuchFile
            | Self::Service(
                ServiceError::NoSuchRun(_)
                | ServiceError::NoSuchAgent(_)
                | ServiceError::TestNotRunning
                | ServiceError::AttachRefused(_),
            ) => StatusCode::NOT_FOUND,
            Self::AgentTimeout => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let body = serde_json::json!({ "error": self.to_string() });
        (self.status(), Json(body)).into_response()
    }
}
