//! How a node does TLS with its clients. Errors name the `-o` option at fault.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ALL_VERSIONS, RootCertStore, ServerConfig};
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
        let versions = if self.refuses_tls12 { &[&TLS13] } else { ALL_VERSIONS };
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)?
            .with_client_cert_verifier(self.verifier(provider).context("ssl_ca_cert")?)
            .with_single_cert(chain, key)
            .context("ssl_key and ssl_chain_cert cannot be used together")?;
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

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>()?;
    ensure!(!all.is_empty(), "the file holds no PEM certificate");
    Ok(all)
}
