//! The flags that say where a cluster's records are.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::{files, options};
use crate::server::etcd::{Access, Endpoint, Login};

#[derive(Args)]
#[command(next_help_heading = "etcd")]
pub struct EtcdFlags {
    /// etcd's client URLs, separated by commas
    #[arg(long, value_name = "URLS", value_delimiter = ',')]
    etcd: Vec<Endpoint>,
    /// The cluster's name, which keeps it apart from others in the same etcd
    #[arg(long, value_name = "NAME", value_parser = options::name)]
    cluster: Option<String>,
    /// The CA of etcd's certificates, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// A client certificate to show etcd, in PEM
    #[arg(long, value_name = "FILE")]
    etcd_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    etcd_key: Option<PathBuf>,
    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME")]
    etcd_user: Option<String>,
    /// A file that holds that user's password
    #[arg(long, value_name = "FILE")]
    etcd_password_file: Option<PathBuf>,
}

impl EtcdFlags {
    /// Whether the user means to use etcd.
    pub fn are_given(&self) -> bool {
        !self.etcd.is_empty() || self.cluster.is_some()
    }

    pub fn cluster(&self) -> Result<&str> {
        self.cluster.as_deref().context("--cluster NAME is missing")
    }

    pub fn access(&self) -> Result<Access> {
        ensure!(!self.etcd.is_empty(), "--etcd URLS is missing");
        let identity_files = match (&self.etcd_cert, &self.etcd_key) {
            (Some(certificate), Some(key)) => Some((certificate.clone(), key.clone())),
            (None, None) => None,
            _ => bail!("--etcd-cert and --etcd-key go together"),
        };
        let login = match (&self.etcd_user, &self.etcd_password_file) {
            (Some(name), Some(path)) => {
                let password = files::read_text(path)?.trim_end_matches('\n').to_owned();
                Some(Login { name: name.clone(), password })
            }
            (None, None) => None,
            _ => bail!("--etcd-user and --etcd-password-file go together"),
        };
        let (endpoints, ca_file) = (self.etcd.clone(), self.etcd_ca.clone());
        Ok(Access { endpoints, ca_file, identity_files, login })
    }
}
