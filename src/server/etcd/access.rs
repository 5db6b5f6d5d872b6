//! Where etcd is, and what proves each side to the other.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use hyper::Uri;
use hyper_rustls::ConfigBuilderExt;
use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde::Serialize;

const DEFAULT_PORT: u16 = 2379;

/// How to reach one etcd cluster.
pub struct Access {
    /// At least one.
    pub endpoints: Vec<Endpoint>,
    /// PEM. `None`: the system's authorities.
    pub ca_file: Option<PathBuf>,
    /// PEM: our certificate, and its key.
    pub identity_files: Option<(PathBuf, PathBuf)>,
    pub login: Option<Login>,
}

#[derive(Serialize)]
pub struct Login {
    pub name: String,
    pub password: String,
}

/// One member's client URL, with its scheme and port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint(pub(super) String);

impl Endpoint {
    /// Its host and port.
    pub fn authority(&self) -> &str {
        self.0.split_once("://").map_or(&self.0, |(_, authority)| authority)
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Endpoint, Self::Err> {
        const EXPECTED: &str = "expected http://HOST:PORT or https://HOST:PORT";
        let uri: Uri = text.trim().parse().map_err(|_| EXPECTED)?;
        let (scheme, authority) = (uri.scheme_str(), uri.authority().ok_or(EXPECTED)?);
        let (scheme, host, port) = (scheme.unwrap_or("http"), authority.host(), uri.port_u16());
        if authority.as_str().contains('@') {
            return Err("give the user and password by --etcd-user and --etcd-password-file");
        }
        let is_plain = matches!(scheme, "http" | "https") && matches!(uri.path(), "" | "/");
        if !is_plain || host.is_empty() || (port.is_none() && authority.as_str() != host) {
            return Err(EXPECTED);
        }
        Ok(Endpoint(format!("{scheme}://{host}:{}", port.unwrap_or(DEFAULT_PORT))))
    }
}

impl Access {
    pub(super) fn tls(&self) -> Result<ClientConfig> {
        let is_secure = |endpoint: &Endpoint| endpoint.0.starts_with("https:");
        let has_files = self.ca_file.is_some() || self.identity_files.is_some();
        if let Some(Endpoint(url)) = self.endpoints.iter().find(|endpoint| !is_secure(endpoint)) {
            ensure!(!has_files, "certificates are given, but {url} is not an https:// URL");
        }
        let builder = ClientConfig::builder_with_provider(ring::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions()?;
        let mut roots = RootCertStore::empty();
        for certificate in self.ca_file.as_deref().map_or(Ok(Vec::new()), certificates)? {
            roots.add(certificate).context("etcd's CA certificate is unusable")?;
        }
        let builder = if roots.is_empty() && self.endpoints.iter().any(is_secure) {
            builder.with_native_roots().context("this system trusts no CA; give --etcd-ca")?
        } else {
            builder.with_root_certificates(roots)
        };
        let Some((certificate_file, key_file)) = &self.identity_files else {
            return Ok(builder.with_no_client_auth());
        };
        let key = PrivateKeyDer::from_pem_file(key_file)
            .with_context(|| format!("cannot read a PEM private key from {key_file:?}"))?;
        let identity = crate::server::tls::identity(certificates(certificate_file)?, key)
            .with_context(|| {
                format!("cannot use {certificate_file:?} with the key {key_file:?}")
            })?;
        Ok(builder.with_client_cert_resolver(identity))
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = (CertificateDer::pem_file_iter(path).and_then(Iterator::collect))
        .with_context(|| format!("cannot read PEM certificates from {path:?}"))?;
    ensure!(!all.is_empty(), "{path:?} holds no PEM certificate");
    Ok(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_gets_its_default_scheme_and_port() {
        for (text, expected) in [
            ("etcd-1", "http://etcd-1:2379"),
            (" 10.0.0.1:4001", "http://10.0.0.1:4001"),
            ("https://[::1]/", "https://[::1]:2379"),
        ] {
            assert_eq!(text.parse(), Ok(Endpoint(expected.into())));
        }
        for bad in ["", "unix://a", "http://a/v3", "http://a:port", "http://u:p@a", "http://:1"] {
            assert!(bad.parse::<Endpoint>().is_err(), "{bad}");
        }
    }
}
