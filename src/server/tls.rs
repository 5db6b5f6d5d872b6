//! How a node does TLS with its clients. Errors name the `-o` option at fault.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ALL_VERSIONS, CertificateError, OtherError, RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};

/// It holds the files' contents, which may be unreadable once the node has given up root.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TlsSettings {
    pub chain_pem: String,
    /// `None`: the key is in `chain_pem`.
    pub key_pem: Option<String>,
    /// Who may sign clients' certificates.
    pub authorities_pem: Option<String>,
    pub verify: Verify,
    pub refuses_tls12: bool,
    /// Clients may resume their sessions.
    pub resumes: bool,
}

/// When a client's certificate is checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verify {
    #[default]
    Never,
    IfGiven,
    Always,
}

impl TlsSettings {
    pub fn server(&self) -> Result<Arc<ServerConfig>> {
        let provider = Arc::new(ring::default_provider());
        let chain = certificates(&self.chain_pem).context("ssl_chain_cert")?;
        let key_pem = self.key_pem.as_ref().unwrap_or(&self.chain_pem);
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes())
            .context("ssl_key: expected a private key in PEM, without a passphrase")?;
        let identity =
            identity(chain, key).context("ssl_key and ssl_chain_cert cannot be used together")?;
        let versions = if self.refuses_tls12 { &[&TLS13] } else { ALL_VERSIONS };
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)?
            .with_client_cert_verifier(self.verifier(provider).context("ssl_ca_cert")?)
            .with_cert_resolver(identity);
        if !self.resumes {
            server.session_storage = Arc::new(NoServerSessionStorage {});
            server.send_tls13_tickets = 0;
        }
        Ok(Arc::new(server))
    }

    fn verifier(&self, provider: Arc<CryptoProvider>) -> Result<Arc<dyn ClientCertVerifier>> {
        if self.verify == Verify::Never {
            return Ok(WebPkiClientVerifier::no_client_auth());
        }
        let pem = self.authorities_pem.as_ref().context("ssl_verify_mode needs this file")?;
        let mut roots = RootCertStore::empty();
        certificates(pem)?.into_iter().try_for_each(|root| roots.add(root))?;
        let strict = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
        let is_optional = self.verify == Verify::IfGiven;
        Ok(if is_optional { strict.allow_unauthenticated() } else { strict }.build()?)
    }
}

/// A chain to present, with its key. rustls would refuse an X.509 version 1 certificate here, only
/// because it cannot find the public key in one. Judging the certificate is up to the other side.
pub(super) fn identity(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<Arc<SingleCertAndKey>> {
    let key = ring::default_provider().key_provider.load_private_key(key)?;
    let first = chain.first().context("there is no certificate")?;
    // This parser reads version 1 too. Nothing is trusted by it.
    let parsed = webpki::anchor_from_trusted_cert(first).context("the certificate is malformed")?;
    let is_its_key = key.public_key().is_none_or(|key| key == webpki::spki_for_anchor(&parsed));
    ensure!(is_its_key, "the first certificate is for another key");
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// Why a session with a client failed, with the cure where rustls does not make that plain.
pub(super) fn explain(error: rustls::Error) -> io::Error {
    if let rustls::Error::InvalidCertificate(CertificateError::Other(OtherError(cause))) = &error
        && cause.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion)
    {
        return io::Error::other(
            "the client's certificate is not X.509 version 3; sign it again with an extension, \
             as `openssl x509 -req -extfile <(echo extendedKeyUsage=clientAuth)` does",
        );
    }
    io::Error::other(error)
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>()?;
    ensure!(!all.is_empty(), "the file holds no PEM certificate");
    Ok(all)
}
