//! memcached's flags for who may connect, and what they may do.

mod extended;

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::files;
use crate::node::connection::options::Credential;
use crate::node::{ClientOptions, Protocol};
use crate::server::tls::TlsSettings;
use extended::Extended;

/// Where memcached's own PLAIN mechanism finds its passwords.
const SASL_FILE_VARIABLE: &str = "MEMCACHED_SASL_PWDB";

#[derive(Args)]
#[command(next_help_heading = "Clients")]
pub struct ClientFlags {
    /// How long a request may wait for its part of the cluster before it gets SERVER_ERROR; 0 is
    /// for ever [default: 3s, or four leases if that is more]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    request_timeout: Option<Duration>,
    /// What clients may speak: ascii, binary or auto [default: auto, or binary with -S alone]
    #[arg(short = 'B', long, value_name = "NAME", value_parser = protocol)]
    protocol: Option<Protocol>,
    /// Refuse flush_all
    #[arg(short = 'F', long)]
    disable_flush_all: bool,
    /// Refuse lru_crawler metadump
    #[arg(short = 'X', long)]
    disable_dumping: bool,
    /// Let a client stop the node with `shutdown`
    #[arg(short = 'A', long)]
    enable_shutdown: bool,
    /// Show every CAS token as 0, so that no cas succeeds
    #[arg(short = 'C', long)]
    disable_cas: bool,
    /// Clients must log in as one of this file's USER:PASSWORD lines
    #[arg(short = 'Y', long, value_name = "FILE")]
    auth_file: Option<PathBuf>,
    /// Clients must log in by SASL PLAIN, as a user of -Y or else of $MEMCACHED_SASL_PWDB
    #[arg(short = 'S', long)]
    enable_sasl: bool,
    /// Clients must use TLS; needs -o ssl_chain_cert=FILE
    #[arg(short = 'Z', long)]
    enable_ssl: bool,
    /// memcached's extended options, separated by commas: ssl_chain_cert=FILE, ssl_key=FILE,
    /// ssl_ca_cert=FILE, ssl_verify_mode=0..3, ssl_min_version=2|3, ssl_session_cache
    #[arg(short = 'o', long, value_name = "OPTIONS", value_delimiter = ',')]
    #[arg(value_parser = Extended::parse)]
    extended: Vec<Extended>,
}

impl ClientFlags {
    pub fn options(&self) -> Result<ClientOptions> {
        let is_sasl_only = self.enable_sasl && self.auth_file.is_none();
        let usual = if is_sasl_only { Protocol::Binary } else { Protocol::Auto };
        let protocol = self.protocol.unwrap_or(usual);
        ensure!(!self.enable_sasl || protocol != Protocol::Text, "-S needs the binary protocol");
        let credentials = match &self.auth_file {
            Some(path) => read_credentials(path).context("-Y")?,
            None if is_sasl_only => read_credentials(&sasl_file()?).context(SASL_FILE_VARIABLE)?,
            None => Vec::new(),
        };
        Ok(ClientOptions {
            credentials,
            protocol,
            forbids_flush: self.disable_flush_all,
            forbids_dump: self.disable_dumping,
            allows_shutdown: self.enable_shutdown,
            hides_cas: self.disable_cas,
            request_timeout: self.request_timeout,
            ..ClientOptions::default()
        })
    }

    pub fn tls(&self) -> Result<Option<TlsSettings>> {
        self.enable_ssl.then(|| extended::tls(&self.extended).context("-Z")).transpose()
    }

    /// Says what was accepted and does nothing.
    pub fn notice(&self) {
        for option in &self.extended {
            if let Extended::Ignored(name) = option {
                tracing::info!(
                    "-o {name} is ignored: it tunes a part of memcached that is not here"
                );
            }
        }
        if !self.enable_ssl && self.extended.iter().any(|it| !matches!(it, Extended::Ignored(_))) {
            tracing::warn!("without -Z, the ssl options are ignored and nothing is encrypted");
        }
    }
}

fn protocol(text: &str) -> Result<Protocol, &'static str> {
    match text {
        "auto" => Ok(Protocol::Auto),
        "ascii" => Ok(Protocol::Text),
        "binary" => Ok(Protocol::Binary),
        _ => Err("expected ascii, binary or auto"),
    }
}

fn sasl_file() -> Result<PathBuf> {
    env::var_os(SASL_FILE_VARIABLE).map(PathBuf::from).with_context(|| {
        format!(
            "-S: Cyrus SASL's databases are not read; name a file of USER:PASSWORD lines with -Y \
             or {SASL_FILE_VARIABLE}"
        )
    })
}

/// An error never quotes a line, which may hold a password.
fn read_credentials(path: &Path) -> Result<Vec<Credential>> {
    let text = files::read_text(path)?;
    let lines = (1..).zip(text.lines().map(str::trim));
    let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let read = |(number, line)| {
        credential(line).with_context(|| {
            format!("{}, line {number}: expected USER:PASSWORD, without spaces", path.display())
        })
    };
    let credentials = lines.map(read).collect::<Result<Vec<_>>>()?;
    // No credentials would let everyone in.
    ensure!(!credentials.is_empty(), "{} names no user", path.display());
    Ok(credentials)
}

fn credential(line: &str) -> Option<Credential> {
    let (user, password) = line.split_once(':')?;
    let is_word = |text: &str| !text.is_empty() && !text.contains(char::is_whitespace);
    (is_word(user) && is_word(password))
        .then(|| Credential { user: user.into(), password: password.into() })
}
