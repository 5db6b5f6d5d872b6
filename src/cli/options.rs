//! What several commands have in common on the command line.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroU64;

use anyhow::{Context, Result};
use clap::{ArgAction, Args, value_parser};

use crate::cluster::Seat;
use crate::sys;

/// The most workers in a node. Their rings grow with the square of it.
pub const MAX_WORKERS: i64 = 256;
/// As in memcached.
pub const DEFAULT_WORKERS: u16 = 4;
const MAX_NAME_BYTES: usize = 64;

/// The flags that `serve` and `local` share, defaults and all.
#[derive(Args)]
pub struct Common {
    /// Most client connections to a node at once
    #[arg(short = 'c', long, value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub conn_limit: u32,
    /// Spin instead of sleeping: lower latency, for a whole CPU per worker
    #[arg(long)]
    pub busy_poll: bool,
    /// Log more; twice for everything
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
}

/// Parses `-m`, which counts MiB, into bytes.
pub fn memory_bytes(text: &str) -> Result<u64, &'static str> {
    scaled(text, 1 << 20)
        .filter(|&bytes| bytes >= 1 << 20)
        .ok_or("expected whole MiB, or a size such as 4G; at least 1 MiB")
}

/// Parses `-I`.
pub fn item_bytes(text: &str) -> Result<u32, &'static str> {
    let bytes = scaled(text, 1).and_then(|bytes| u32::try_from(bytes).ok());
    bytes.filter(|&bytes| bytes >= 1 << 10).ok_or("expected a size such as 512k or 2m, at least 1k")
}

pub fn bytes_per_sec(text: &str) -> Result<NonZeroU64, &'static str> {
    let rate = scaled(text, 1).filter(|&rate| rate >= 64 << 10).and_then(NonZeroU64::new);
    rate.ok_or("expected bytes per second such as 200M, at least 64k")
}

/// A whole number and perhaps a unit: `2g`, `2 GB` and `2 GiB` are the same.
fn scaled(text: &str, plain_unit_bytes: u64) -> Option<u64> {
    let (digits, suffix) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let unit_bytes = match &*suffix.to_ascii_lowercase() {
        "" => plain_unit_bytes,
        "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        "t" | "tb" | "tib" => 1 << 40,
        _ => return None,
    };
    digits.trim().parse::<u64>().ok()?.checked_mul(unit_bytes)
}

/// The name of a cluster, node or zone. It is safe in a key, a URL and a log line.
pub fn name(text: &str) -> Result<String, &'static str> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let name = text.trim();
    let is_fit = (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_allowed);
    is_fit.then(|| name.to_owned()).ok_or("expected 1 to 64 of A-Z, a-z, 0-9, `-`, `_` and `.`")
}

/// Parses `NAME` or `NAME@ZONE`.
pub fn seat(text: &str) -> Result<Seat, &'static str> {
    let (node, zone) = text.split_once('@').map_or((text, None), |(node, zone)| (node, Some(zone)));
    Ok(Seat { name: name(node)?, zone: zone.map(name).transpose()? })
}

/// The addresses of `HOST` or `HOST:PORT`, where a host is a name or an IP address.
pub fn resolve(text: &str, default_port: u16) -> Result<Vec<SocketAddr>> {
    let addresses = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => return Ok(vec![(ip, default_port).into()]),
        Err(_) if text.contains(':') => text.to_socket_addrs(),
        Err(_) => (text, default_port).to_socket_addrs(),
    };
    Ok(addresses.with_context(|| format!("cannot resolve {text:?}"))?.collect())
}

/// The one of `known` that `typed` may be a slip for.
pub fn nearest<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let scored = known.map(|name| (strsim::jaro_winkler(typed, name), name));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 > 0.8).map(|best| best.1)
}

/// Whether so many workers can have a CPU each. Pinned to shared ones, they would wait for each
/// other while another CPU idles.
pub fn can_pin(workers: usize) -> bool {
    workers <= sys::process::allowed_cpus().len()
}

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).context("cannot get random bytes")?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_memcacheds_units() {
        assert_eq!(["64", "64m", "2G"].map(memory_bytes), [64 << 20, 64 << 20, 2 << 30].map(Ok));
        assert_eq!(["2048", "512k", "2M"].map(item_bytes), [2048, 512 << 10, 2 << 20].map(Ok));
        assert_eq!(
            ["1G", "512 MiB", "64mb"].map(memory_bytes),
            [1 << 30, 512 << 20, 64 << 20].map(Ok)
        );
        for bad in ["", "0", "m", "-1", "1.5m", "64mbit", "1é", "99999999999999999g"] {
            assert!(memory_bytes(bad).is_err() && item_bytes(bad).is_err(), "{bad}");
        }
        assert!(item_bytes("1023").is_err() && item_bytes("4g").is_err());
    }

    #[test]
    fn a_rate_too_low_ever_to_finish_is_refused() {
        assert_eq!(bytes_per_sec("200M").map(u64::from), Ok(200 << 20));
        for bad in ["0", "200", "63k", "100Mbit"] {
            assert!(bytes_per_sec(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_address_may_bring_its_own_port() {
        for (text, expected) in [
            ("127.0.0.2", "127.0.0.2:7"),
            ("127.0.0.2:9", "127.0.0.2:9"),
            ("::1", "[::1]:7"),
            ("[::1]", "[::1]:7"),
            ("[::1]:9", "[::1]:9"),
        ] {
            assert_eq!(resolve(text, 7).unwrap(), [expected.parse().unwrap()]);
        }
        assert!(resolve("127.0.0.1:port", 7).is_err());
    }
}
