//! Why a trace could not be sent.

use std::io;
use std::num::ParseIntError;

/// A trace has not reached its collector, or not all of it has.
#[derive(Debug, thiserror::Error)]
#[error("cannot send the trace to {endpoint}")]
pub struct ExportError {
    /// The collector, without any password.
    pub(super) endpoint: String,
    #[source]
    pub(super) cause: ExportFault,
}

/// What went wrong with an export.
#[derive(Debug, thiserror::Error)]
pub(super) enum ExportFault {
    #[error("the protocol `{0}` is not grpc, http/protobuf or http/json")]
    UnknownProtocol(String),
    #[error("its scheme is not http, https, grpc or grpcs")]
    UnknownScheme,
    #[error("cannot read its {setting}, {path}")]
    UnreadablePem {
        setting: &'static str,
        path: String,
        #[source]
        cause: io::Error,
    },
    #[error(transparent)]
    BadPem(#[from] rustls::pki_types::pem::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Build(#[from] opentelemetry_otlp::ExporterBuildError),
    /// The summary's trace has an id that is not hexadecimal.
    #[error(transparent)]
    BadId(#[from] ParseIntError),
    /// The exporter's own words for a request that failed.
    #[error("{0}")]
    NotTaken(String),
    #[error("it is too slow, and has taken {0} spans; OTEL_EXPORTER_OTLP_TIMEOUT allows more time")]
    TooSlow(usize),
    #[error(transparent)]
    Panic(#[from] tokio::task::JoinError),
}
