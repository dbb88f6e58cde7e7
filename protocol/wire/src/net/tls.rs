//! TLS 1.3 with a pinned key in place of certificate authorities. Names and dates in the
//! certificate mean nothing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use quinn::crypto::{CryptoError, HmacKey};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, SignatureScheme};

use relux_model::Digest;

pub(super) const SERVER_NAME: &str = "relux";
const ALPN: &[u8] = b"relux-fleet";

/// The cryptography for every use of TLS in this program.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is what quinn and rcgen build with"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// A coordinator's key, with a certificate made from it.
pub struct Identity {
    key: Vec<u8>,
    certificate: CertificateDer<'static>,
    fingerprint: Digest,
}

impl Identity {
    /// A new key.
    pub fn generate() -> io::Result<Self> {
        Self::from_key(
            rcgen::KeyPair::generate()
                .map_err(io::Error::other)?
                .serialize_der(),
        )
    }

    /// The identity that has this key, which is in PKCS #8, as [`Self::key`] gives it.
    pub fn from_key(key: Vec<u8>) -> io::Result<Self> {
        let pair = rcgen::KeyPair::try_from(&key[..]).map_err(io::Error::other)?;
        let certificate = rcgen::CertificateParams::new([SERVER_NAME.to_owned()])
            .and_then(|params| params.self_signed(&pair))
            .map_err(io::Error::other)?
            .der()
            .clone();
        let fingerprint = fingerprint(&certificate).map_err(io::Error::other)?;
        Ok(Self {
            key,
            certificate,
            fingerprint,
        })
    }

    /// The private key, in PKCS #8.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The digest of the public key, which every token holds.
    pub fn fingerprint(&self) -> Digest {
        self.fingerprint
    }

    pub(super) fn server_config(&self) -> Result<Arc<rustls::ServerConfig>, rustls::Error> {
        let key = PrivatePkcs8KeyDer::from(self.key.clone()).into();
        let mut tls = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(vec![self.certificate.clone()], key)?;
        tls.alpn_protocols = vec![ALPN.to_vec()];
        Ok(Arc::new(tls))
    }

    /// The settings for the coordinator's endpoint. They are the same after each restart, so that
    /// the new process can tell the old one's peers at once that it is gone.
    pub(super) fn endpoint_config(&self) -> quinn::EndpointConfig {
        let reset_key = ResetKey(blake3::derive_key("relux-fleet stateless reset", &self.key));
        let id_bytes = blake3::derive_key("relux-fleet connection ids", &self.key);
        let id_key = u64::from_le_bytes(std::array::from_fn(|index| id_bytes[index]));

        let mut config = quinn::EndpointConfig::new(Arc::new(reset_key));
        config.cid_generator(move || {
            Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(id_key))
        });
        // Every peer of a fleet needs its own answer, and each answer is smaller than what
        // prompted it.
        config.min_reset_interval(std::time::Duration::ZERO);
        config
    }
}

/// The key that signs QUIC's word to a peer that its connection is unknown here.
struct ResetKey([u8; 32]);

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        signature.copy_from_slice(blake3::keyed_hash(&self.0, data).as_bytes());
    }

    fn signature_len(&self) -> usize {
        blake3::OUT_LEN
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        if blake3::keyed_hash(&self.0, data) == *signature {
            Ok(())
        } else {
            Err(CryptoError)
        }
    }
}

fn fingerprint(certificate: &CertificateDer<'_>) -> Result<Digest, rustls::Error> {
    Ok(Digest::of(
        &ParsedCertificate::try_from(certificate)?.subject_public_key_info(),
    ))
}

/// A verifier that accepts only the server whose key has this fingerprint.
#[derive(Debug)]
pub(super) struct PinnedKey {
    fingerprint: Digest,
    provider: Arc<CryptoProvider>,
    /// quinn reports a refused certificate only as a TLS alert, so the reason is kept here.
    saw_other_key: AtomicBool,
}

impl PinnedKey {
    pub(super) fn new(fingerprint: Digest) -> Arc<Self> {
        Arc::new(Self {
            fingerprint,
            provider: provider(),
            saw_other_key: false.into(),
        })
    }

    pub(super) fn saw_other_key(&self) -> bool {
        self.saw_other_key.load(Ordering::Relaxed)
    }

    pub(super) fn client_config(
        self: &Arc<Self>,
    ) -> Result<Arc<rustls::ClientConfig>, rustls::Error> {
        let mut tls = rustls::ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(self.clone())
            .with_no_client_auth();
        tls.alpn_protocols = vec![ALPN.to_vec()];
        Ok(Arc::new(tls))
    }
}

impl ServerCertVerifier for PinnedKey {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if fingerprint(certificate)? != self.fingerprint {
            self.saw_other_key.store(true, Ordering::Relaxed);
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    // The certificate is public. Only this signature shows that the server holds the key.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        rustls::crypto::verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider
            .signature_verification_algorithms
            .supported_schemes()
    }
}
