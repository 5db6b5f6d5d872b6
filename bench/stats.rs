//! Asking a server about itself.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

const MAX_STATS_BYTES: u64 = 1 << 20;
/// Redis's names for the figures that benchmarks use, and memcached's.
const SYNONYMS: [(&str, &str); 4] = [
    ("redis_version", "version"),
    ("process_id", "pid"),
    ("used_cpu_user", "rusage_user"),
    ("used_cpu_sys", "rusage_system"),
];

/// Lines of `STAT name value`. They are parsed only on demand, since a benchmark that polls shares
/// the CPUs with what it measures.
pub struct Stats(String);

/// A connection that can be asked again and again.
pub struct Probe {
    server: SocketAddr,
    stream: BufReader<TcpStream>,
}

pub fn connect(server: SocketAddr, timeout: Duration) -> Result<TcpStream> {
    TcpStream::connect_timeout(&server, timeout)
        .with_context(|| format!("cannot connect to {server}"))
}

impl Stats {
    pub fn get<T: FromStr>(&self, name: &str) -> Result<T> {
        let rest = self.0.split_once(&format!("STAT {name} "));
        let figure = rest.and_then(|(_, rest)| rest.lines().next()?.parse().ok());
        figure.with_context(|| format!("stats lack {name}"))
    }
}

impl Probe {
    pub fn connect(server: SocketAddr, timeout: Duration) -> Result<Self> {
        let stream = connect(server, timeout)?;
        stream.set_read_timeout(Some(timeout))?;
        Ok(Self { server, stream: BufReader::new(stream) })
    }

    /// memcached's `stats`.
    pub fn stats(&mut self) -> Result<Stats> {
        self.read_stats().with_context(|| format!("stats of {}", self.server))
    }

    /// Redis's `INFO`, under memcached's names where it has them.
    pub fn info(&mut self) -> Result<Stats> {
        let header = self.ask("INFO")?;
        let len = header.strip_prefix('$').and_then(|len| len.parse::<u64>().ok());
        let len = len.with_context(|| format!("{} answers INFO with {header:?}", self.server))?;
        let mut text = String::new();
        (&mut self.stream).take(len.min(MAX_STATS_BYTES) + 2).read_to_string(&mut text)?;
        let lines = text.lines().filter_map(|line| line.split_once(':')).map(|(name, value)| {
            let synonym = SYNONYMS.iter().find(|pair| pair.0 == name);
            format!("STAT {} {value}\n", synonym.map_or(name, |pair| pair.1))
        });
        Ok(Stats(lines.collect()))
    }

    /// Sends a line, and gives the first line of the reply.
    pub fn ask(&mut self, request: &str) -> Result<String> {
        self.stream.get_mut().write_all(format!("{request}\r\n").as_bytes())?;
        let line = (&mut self.stream).take(MAX_STATS_BYTES).lines().next();
        Ok(line.context("the connection was closed")??)
    }

    fn read_stats(&mut self) -> Result<Stats> {
        self.stream.get_mut().write_all(b"stats\r\n")?;
        let (mut reply, mut text) = ((&mut self.stream).take(MAX_STATS_BYTES), String::new());
        loop {
            let start = text.len();
            ensure!(reply.read_line(&mut text)? > 0, "the reply was cut short");
            // Anything else is `END`, or the error of a proxy that has no `stats`.
            if !text[start..].starts_with("STAT ") {
                return Ok(Stats(text));
            }
        }
    }
}
