//! Sends a run's spans over OTLP.
//!
//! The spans go straight to the exporter, a batch at a time. The SDK's own queue would drop some of a large run's.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail};
use opentelemetry::trace::{SpanContext, SpanId, SpanKind, Status, TraceFlags, TraceId};
use opentelemetry::{InstrumentationScope, Key, KeyValue};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig, Identity};
use opentelemetry_otlp::{
    Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkError;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use relux_model::trace::TraceContext;
use relux_report::Summary;
use relux_report::trace::{self, Role, Service, Span, Value};
use relux_wire::net::crypto_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::runtime::Handle;

use super::variable;

/// Keeps a request well under the 4 MiB that gRPC servers take by default, unless every span has a long message.
const BATCH: usize = 512;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// The whole export may wait for one timeout, and this much more for each request that has been taken.
const ALLOWANCE: Duration = Duration::from_millis(500);

const HTTP_PATH: &str = "/v1/traces";
const GRPC_PORT: &str = ":4317";

/// `OTEL_EXPORTER_OTLP_NAME`, or the more specific one for traces.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

#[derive(Clone)]
pub struct Collector {
    endpoint: String,
    /// Whether it is a base, to which HTTP adds its path.
    is_base: bool,
}

impl Collector {
    /// `given` is from the command line, which also overrides the variables that turn tracing off.
    pub fn configured(given: Option<&str>) -> Option<Self> {
        if let Some(endpoint) = given {
            return Some(Self {
                endpoint: endpoint.to_owned(),
                is_base: true,
            });
        }
        let is_off = variable("OTEL_SDK_DISABLED")
            .is_some_and(|it| it.eq_ignore_ascii_case("true"))
            || variable("OTEL_TRACES_EXPORTER")
                .is_some_and(|names| names.split(',').all(|it| it.trim() != "otlp"));
        let is_base = variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT").is_none();
        setting("ENDPOINT")
            .filter(|_| !is_off)
            .map(|endpoint| Self { endpoint, is_base })
    }

    /// Returns how many spans the collector took.
    pub async fn export(&self, run_dir: &Path, summary: Summary) -> Result<usize> {
        let (collector, run_dir) = (self.clone(), run_dir.to_owned());
        let export = move || {
            let patience = setting("TIMEOUT")
                .and_then(|ms| ms.parse::<u32>().ok())
                .filter(|&ms| ms > 0);
            let patience = patience.map_or(DEFAULT_TIMEOUT, |ms| Duration::from_millis(ms.into()));
            let (exporter, context) = (collector.exporter(patience)?, trace::context(&summary));
            let mut sender = Sender {
                exporter,
                context,
                patience,
                sent: 0,
            };
            let mut batches: BTreeMap<Service, Vec<Span>> = BTreeMap::new();
            trace::spans(&run_dir, &summary, &mut |span| {
                let batch = batches.entry(span.service.clone()).or_default();
                batch.push(span);
                if batch.len() < BATCH {
                    Ok(())
                } else {
                    sender.send(std::mem::take(batch))
                }
            })?;
            batches
                .into_values()
                .try_for_each(|batch| sender.send(batch))
                .map(|()| sender.sent)
        };
        // An endpoint may have a password before its host.
        let shown = self.endpoint.rsplit('@').next().unwrap_or_default();
        tokio::task::spawn_blocking(export)
            .await?
            .with_context(|| format!("cannot send the trace to {shown}"))
    }

    fn exporter(&self, timeout: Duration) -> Result<SpanExporter> {
        let (scheme, rest) = self
            .endpoint
            .split_once("://")
            .unwrap_or(("", &self.endpoint));
        let base = rest.trim_end_matches('/');
        let protocol = match (scheme, setting("PROTOCOL").as_deref()) {
            ("grpc" | "grpcs", _) | (_, Some("grpc")) => Protocol::Grpc,
            (_, None) if base.ends_with(GRPC_PORT) => Protocol::Grpc,
            (_, None | Some("http/protobuf")) => Protocol::HttpBinary,
            (_, Some("http/json")) => Protocol::HttpJson,
            (_, Some(other)) => {
                bail!("the protocol `{other}` is not grpc, http/protobuf or http/json")
            }
        };
        let is_secure = match scheme {
            "https" | "grpcs" => true,
            "http" | "grpc" => false,
            "" => setting("INSECURE").is_some_and(|it| it.eq_ignore_ascii_case("false")),
            _ => bail!("its scheme is not http, https, grpc or grpcs"),
        };
        let scheme = if is_secure { "https" } else { "http" };
        let tls = if is_secure {
            Tls::read()?
        } else {
            Tls::default()
        };
        Ok(if protocol == Protocol::Grpc {
            let builder = SpanExporter::builder()
                .with_tonic()
                .with_protocol(protocol)
                .with_timeout(timeout);
            let builder = builder.with_endpoint(format!("{scheme}://{base}"));
            if is_secure {
                builder.with_tls_config(tls.for_grpc())
            } else {
                builder
            }
            .build()?
        } else {
            let url = match self.is_base && !base.ends_with(HTTP_PATH) {
                true => format!("{scheme}://{base}{HTTP_PATH}"),
                false => format!("{scheme}://{rest}"),
            };
            let connector = hyper_rustls::HttpsConnectorBuilder::new()
                .with_tls_config(tls.for_http(is_secure)?);
            let client = HyperClient::new(
                connector.https_or_http().enable_http1().build(),
                timeout,
                None,
            );
            let builder = SpanExporter::builder()
                .with_http()
                .with_protocol(protocol)
                .with_timeout(timeout);
            builder
                .with_endpoint(url)
                .with_http_client(client)
                .build()?
        })
    }
}

/// The PEM files that the standard variables name, which the exporter does not read by itself.
#[derive(Default)]
struct Tls {
    authority: Option<Vec<u8>>,
    certificate_and_key: Option<(Vec<u8>, Vec<u8>)>,
}

impl Tls {
    fn read() -> Result<Self> {
        let file = |name: &str| {
            let read = |path: String| {
                std::fs::read(&path).with_context(|| format!("cannot read its {name}, {path}"))
            };
            setting(name).map(read).transpose()
        };
        Ok(Self {
            authority: file("CERTIFICATE")?,
            certificate_and_key: file("CLIENT_CERTIFICATE")?.zip(file("CLIENT_KEY")?),
        })
    }

    fn for_grpc(self) -> ClientTlsConfig {
        let config = match self.authority {
            Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        self.certificate_and_key
            .into_iter()
            .fold(config, |config, (pem, key)| {
                config.identity(Identity::from_pem(pem, key))
            })
    }

    fn for_http(self, is_secure: bool) -> Result<rustls::ClientConfig> {
        let certificates =
            |pem: &[u8]| CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(match self.authority {
            Some(pem) => certificates(&pem)?,
            None if is_secure => rustls_native_certs::load_native_certs().certs,
            None => Vec::new(),
        });
        let builder = rustls::ClientConfig::builder_with_provider(crypto_provider());
        let builder = builder
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        Ok(match self.certificate_and_key {
            Some((pem, key)) => builder
                .with_client_auth_cert(certificates(&pem)?, PrivateKeyDer::from_pem_slice(&key)?)?,
            None => builder.with_no_client_auth(),
        })
    }
}

struct Sender {
    exporter: SpanExporter,
    context: TraceContext,
    /// What is left of it.
    patience: Duration,
    sent: usize,
}

impl Sender {
    /// All of the spans are of one service.
    fn send(&mut self, spans: Vec<Span>) -> Result<()> {
        let Some(first) = spans.first() else {
            return Ok(());
        };
        self.exporter.set_resource(&resource(&first.service));
        let (count, began) = (spans.len(), Instant::now());
        let batch = spans
            .into_iter()
            .map(|span| self.convert(span))
            .collect::<Result<_>>()?;
        match Handle::current().block_on(tokio::time::timeout(
            self.patience,
            self.exporter.export(batch),
        )) {
            Ok(Ok(())) => {}
            Ok(Err(OTelSdkError::InternalFailure(why))) => return Err(anyhow!(why)),
            Ok(Err(other)) => return Err(other.into()),
            Err(_) => {
                bail!(
                    "it is too slow, and has taken {} spans; OTEL_EXPORTER_OTLP_TIMEOUT allows more time",
                    self.sent
                )
            }
        }
        self.patience = self.patience.saturating_sub(began.elapsed()) + ALLOWANCE;
        self.sent += count;
        Ok(())
    }

    fn convert(&self, span: Span) -> Result<SpanData> {
        let TraceContext {
            id, parent, state, ..
        } = &self.context;
        let state = state
            .as_ref()
            .and_then(|it| it.parse().ok())
            .unwrap_or_default();
        let callers = parent
            .as_deref()
            .filter(|_| span.parent.is_none())
            .map(SpanId::from_hex)
            .transpose()?;
        let attribute = |(key, value)| match value {
            Value::Text(text) => KeyValue::new::<&str, _>(key, text),
            Value::Number(number) => KeyValue::new(key, number),
            Value::Flag(flag) => KeyValue::new(key, flag),
        };
        Ok(SpanData {
            span_context: SpanContext::new(
                TraceId::from_hex(id)?,
                span.id.into(),
                TraceFlags::SAMPLED,
                false,
                state,
            ),
            parent_span_id: span
                .parent
                .map(SpanId::from)
                .or(callers)
                .unwrap_or(SpanId::INVALID),
            parent_span_is_remote: callers.is_some(),
            span_kind: if span.parent.is_none() {
                SpanKind::Server
            } else {
                SpanKind::Internal
            },
            name: span.name.into(),
            start_time: UNIX_EPOCH + Duration::from_micros(span.start_us),
            end_time: UNIX_EPOCH + Duration::from_micros(span.end_us),
            attributes: span.attributes.into_iter().map(attribute).collect(),
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: span.error.map_or(Status::Unset, Status::error),
            instrumentation_scope: InstrumentationScope::builder("relux")
                .with_version(env!("CARGO_PKG_VERSION"))
                .build(),
        })
    }
}

/// The builder adds `OTEL_RESOURCE_ATTRIBUTES`. The caller's name for its service is the stem of each of ours.
fn resource(
    Service {
        role,
        host,
        instance,
    }: &Service,
) -> Resource {
    let given = Resource::builder()
        .build()
        .get(&Key::new("service.name"))
        .map(|name| name.to_string());
    let stem = given
        .filter(|name| !name.starts_with("unknown_service"))
        .unwrap_or_else(|| "relux".to_owned());
    let name = match role {
        Role::Client => stem,
        Role::Coordinator => stem + "-coordinator",
        Role::Agent => stem + "-agent",
    };
    let facts = [
        (
            "service.version",
            Some(env!("CARGO_PKG_VERSION").to_owned()),
        ),
        ("service.instance.id", instance.clone()),
        ("host.name", host.clone()),
    ];
    let facts = facts
        .into_iter()
        .filter_map(|(key, value)| Some(KeyValue::new(key, value?)));
    Resource::builder()
        .with_service_name(name)
        .with_attributes(facts)
        .build()
}
