//! memcached's `-o` options.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use crate::cli::{files, options};
use crate::server::tls::{TlsSettings, Verify};

/// These tune memcached's slabs, LRU, hash table and buffers. Each may have `no_` in front.
const TUNING: &str = "hash_algorithm hashexpand hashpower hot_lru_pct hot_max_factor \
    inline_ascii_resp chunked_items lru_crawler lru_crawler_sleep lru_crawler_tocrawl \
    lru_maintainer maxconns_fast modern read_buf_mem_limit slab_automove slab_automove_freeratio \
    slab_automove_ratio slab_automove_window slab_chunk_max slab_reassign slab_sizes \
    ssl_kernel_tls ssl_wbuf_size tail_repair_time temporary_ttl track_sizes warm_lru_pct \
    warm_max_factor watcher_logbuf_size worker_logbuf_size";
const SUPPORTED: &str =
    "ssl_chain_cert ssl_key ssl_ca_cert ssl_verify_mode ssl_min_version ssl_session_cache";

#[derive(Clone, Debug, PartialEq)]
pub enum Extended {
    Chain(PathBuf),
    Key(PathBuf),
    Authorities(PathBuf),
    Verify(Verify),
    RefusesTls12(bool),
    SessionCache,
    Ignored(String),
}

impl Extended {
    /// Parses `NAME` or `NAME=VALUE`.
    pub fn parse(text: &str) -> Result<Extended> {
        let (name, value) = text.split_once('=').unwrap_or((text, ""));
        let (name, value) = (name.trim(), value.trim());
        let is_tuning = TUNING.split(' ').any(|known| known == name.trim_start_matches("no_"));
        Ok(match (name, &*value.to_ascii_lowercase()) {
            ("ssl_chain_cert" | "ssl_key" | "ssl_ca_cert", "") => bail!("expected {name}=FILE"),
            ("ssl_chain_cert", _) => Extended::Chain(value.into()),
            ("ssl_key", _) => Extended::Key(value.into()),
            ("ssl_ca_cert", _) => Extended::Authorities(value.into()),
            ("ssl_verify_mode", "0") => Extended::Verify(Verify::Never),
            ("ssl_verify_mode", "1") => Extended::Verify(Verify::IfGiven),
            ("ssl_verify_mode", "2" | "3") => Extended::Verify(Verify::Always),
            ("ssl_verify_mode", _) => bail!("expected 0 (none), 1 (request), 2 or 3 (require)"),
            ("ssl_min_version", "2" | "tlsv1.2") => Extended::RefusesTls12(false),
            ("ssl_min_version", "3" | "tlsv1.3") => Extended::RefusesTls12(true),
            ("ssl_min_version", _) => bail!("expected 2 or 3: TLS before 1.2 is not supported"),
            ("ssl_session_cache", _) => Extended::SessionCache,
            ("ssl_keyformat", "1" | "pem") | ("idle_timeout", "0") => {
                Extended::Ignored(name.into())
            }
            ("ssl_keyformat", _) => bail!("only PEM keys are supported"),
            ("ssl_ciphers", _) => bail!("ssl_ciphers is not supported: the suites are fixed"),
            ("idle_timeout" | "sock_cookie_id" | "drop_privileges", _) => {
                bail!("{name} is not supported")
            }
            _ if name.starts_with("ext_") => bail!("external storage is not supported"),
            _ if is_tuning => Extended::Ignored(name.into()),
            _ => bail!("unknown option{}", suggestion(name).unwrap_or_default()),
        })
    }
}

fn suggestion(name: &str) -> Option<String> {
    let known = SUPPORTED.split(' ').chain(TUNING.split(' '));
    options::nearest(name, known).map(|nearest| format!("; did you mean {nearest}?"))
}

/// Reads the files that `options` name, and checks that they make a server.
pub fn tls(options: &[Extended]) -> Result<TlsSettings> {
    let mut settings = TlsSettings::default();
    let mut chain = None;
    for option in options {
        match option {
            Extended::Chain(path) => chain = Some(files::read_text(path)?),
            Extended::Key(path) => settings.key_pem = Some(files::read_text(path)?),
            Extended::Authorities(path) => settings.authorities_pem = Some(files::read_text(path)?),
            Extended::Verify(verify) => settings.verify = *verify,
            Extended::RefusesTls12(refuses) => settings.refuses_tls12 = *refuses,
            Extended::SessionCache => settings.resumes = true,
            Extended::Ignored(_) => {}
        }
    }
    settings.chain_pem = chain.context("TLS needs a certificate: -o ssl_chain_cert=FILE")?;
    settings.server()?;
    Ok(settings)
}
