//! Makes the OTLP exporter for an endpoint: its protocol, its URL and its TLS.

use std::time::Duration;

use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig, Identity};
use opentelemetry_otlp::{
    Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use relux_wire::net::crypto_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::ExportFault;
use super::setting;

const HTTP_PATH: &str = "/v1/traces";
const GRPC_PORT: &str = ":4317";

/// A collector's address, as the user gave it.
#[derive(Clone)]
pub(super) struct Endpoint {
    pub url: String,
    /// Whether it is a base, to which HTTP adds its path.
    pub is_base: bool,
}

impl Endpoint {
    /// An endpoint may have a password before its host.
    pub fn without_password(&self) -> &str {
        self.url
            .rsplit_once('@')
            .map_or(&self.url, |(_, host)| host)
    }

    pub fn exporter(&self, timeout: Duration) -> Result<SpanExporter, ExportFault> {
        let (scheme, rest) = self.url.split_once("://").unwrap_or(("", &self.url));
        let base = rest.trim_end_matches('/');
        let protocol = protocol(scheme, base)?;
        let mut tls = None;
        if is_secure(scheme)? {
            tls = Some(TlsFiles::read()?);
        }
        let scheme = if tls.is_some() { "https" } else { "http" };

        if protocol == Protocol::Grpc {
            let mut builder = SpanExporter::builder()
                .with_tonic()
                .with_protocol(protocol)
                .with_timeout(timeout)
                .with_endpoint(format!("{scheme}://{base}"));
            if let Some(tls) = tls {
                builder = builder.with_tls_config(tls.for_grpc());
            }
            return Ok(builder.build()?);
        }

        let url = if self.is_base && !base.ends_with(HTTP_PATH) {
            format!("{scheme}://{base}{HTTP_PATH}")
        } else {
            format!("{scheme}://{rest}")
        };
        let connector = hyper_rustls::HttpsConnectorBuilder::new()
            .with_tls_config(http_tls_config(tls)?)
            .https_or_http()
            .enable_http1()
            .build();
        let builder = SpanExporter::builder()
            .with_http()
            .with_protocol(protocol)
            .with_timeout(timeout)
            .with_endpoint(url)
            .with_http_client(HyperClient::new(connector, timeout, None));
        Ok(builder.build()?)
    }
}

fn protocol(scheme: &str, base: &str) -> Result<Protocol, ExportFault> {
    match (scheme, setting("PROTOCOL").as_deref()) {
        ("grpc" | "grpcs", _) | (_, Some("grpc")) => Ok(Protocol::Grpc),
        (_, None) if base.ends_with(GRPC_PORT) => Ok(Protocol::Grpc),
        (_, None | Some("http/protobuf")) => Ok(Protocol::HttpBinary),
        (_, Some("http/json")) => Ok(Protocol::HttpJson),
        (_, Some(other)) => Err(ExportFault::UnknownProtocol(other.to_owned())),
    }
}

fn is_secure(scheme: &str) -> Result<bool, ExportFault> {
    match scheme {
        "https" | "grpcs" => Ok(true),
        "http" | "grpc" => Ok(false),
        "" => Ok(setting("INSECURE").is_some_and(|value| value.eq_ignore_ascii_case("false"))),
        _ => Err(ExportFault::UnknownScheme),
    }
}

/// The PEM files that the standard variables name, which the exporter does not read by itself.
struct TlsFiles {
    /// `None` for the system's own roots.
    authority: Option<Vec<u8>>,
    client: Option<ClientFiles>,
}

/// What this client proves itself with.
struct ClientFiles {
    certificate: Vec<u8>,
    key: Vec<u8>,
}

impl TlsFiles {
    fn read() -> Result<Self, ExportFault> {
        let authority = read_pem("CERTIFICATE")?;
        let client = match (read_pem("CLIENT_CERTIFICATE")?, read_pem("CLIENT_KEY")?) {
            (Some(certificate), Some(key)) => Some(ClientFiles { certificate, key }),
            _ => None,
        };
        Ok(Self { authority, client })
    }

    fn for_grpc(self) -> ClientTlsConfig {
        let config = match self.authority {
            Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        match self.client {
            Some(client) => config.identity(Identity::from_pem(client.certificate, client.key)),
            None => config,
        }
    }
}

fn read_pem(name: &'static str) -> Result<Option<Vec<u8>>, ExportFault> {
    let Some(path) = setting(name) else {
        return Ok(None);
    };
    match relux_files::read_regular(&path) {
        Ok(pem) => Ok(Some(pem)),
        Err(cause) => Err(ExportFault::UnreadablePem {
            setting: name,
            path,
            cause,
        }),
    }
}

/// The connector wants a configuration even for plain HTTP. With no `files`, it trusts nobody.
fn http_tls_config(files: Option<TlsFiles>) -> Result<rustls::ClientConfig, ExportFault> {
    let certificates =
        |pem: &[u8]| CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    let mut roots = rustls::RootCertStore::empty();
    if let Some(files) = &files {
        roots.add_parsable_certificates(match &files.authority {
            Some(pem) => certificates(pem)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
    }
    let builder = rustls::ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let Some(client) = files.and_then(|files| files.client) else {
        return Ok(builder.with_no_client_auth());
    };
    let chain = certificates(&client.certificate)?;
    Ok(builder.with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(&client.key)?)?)
}
