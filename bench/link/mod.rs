//! `xorcache bench link`: what a peer link's transport can do between two hosts.
//!
//! Both ends use the workers' own network layer. The measuring end sends frames, each of which
//! says how long an answer it wants.

mod end;
mod report;

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::sys::Transport;
use end::End;
pub use report::Report;

/// A frame begins with its own length and that of its answer, as 32 bits each.
pub const HEADER_BYTES: usize = 8;
pub const MAX_FRAME_BYTES: usize = 1 << 20;
/// As much as a link's channel sends at once.
const BULK_BYTES: usize = 512 << 10;
const WARMUP_ROUND_TRIPS: usize = 100;

#[derive(Clone, Copy, Serialize)]
pub struct Config {
    pub address: SocketAddr,
    pub transport: Transport,
    pub busy_poll: bool,
    pub frame_bytes: usize,
    #[serde(skip)]
    pub duration: Duration,
}

/// Answers one measuring end, until it leaves.
pub fn answer(config: Config) -> Result<()> {
    let mut end = End::new(config.address, &config)?;
    writeln!(io::stdout(), "ready on {}", config.address)?;
    let (mut frames, mut owed_bytes) = (Frames::default(), 0);
    loop {
        if end.turn(u64::MAX, |bytes| owed_bytes += frames.read(bytes))?.is_some() {
            return Ok(());
        }
        while owed_bytes > 0 && end.can_send() {
            let len_bytes = owed_bytes.min(MAX_FRAME_BYTES);
            end.send(|output| output.resize(len_bytes, 0));
            owed_bytes -= len_bytes;
        }
    }
}

/// Measures round trips one at a time, then bandwidth one way.
pub fn measure(config: Config) -> Result<Report> {
    let peer = config.address;
    let own = (route_to(peer).with_context(|| format!("no route to {peer}"))?, 0).into();
    let mut end = End::new(own, &config)?;
    end.dial(peer).with_context(|| format!("cannot connect to {peer}"))?;
    let round_trips_ns = round_trips(&mut end, &config)?;
    let bytes_per_sec = bandwidth(&mut end, config.duration)?;
    Ok(Report::new(config, end.transport(), &round_trips_ns, bytes_per_sec))
}

/// This host's address on the way to `peer`. Connecting a UDP socket sends nothing.
fn route_to(peer: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(peer)?;
    Ok(socket.local_addr()?.ip())
}

fn round_trips(end: &mut End, config: &Config) -> Result<Histogram<u64>> {
    let mut times_ns = Histogram::new(3).map_err(|cause| anyhow!("{cause}"))?;
    for _ in 0..WARMUP_ROUND_TRIPS {
        call(end, config.frame_bytes, config.frame_bytes)?;
    }
    let start = Instant::now();
    while times_ns.is_empty() || start.elapsed() < config.duration {
        let sent = Instant::now();
        call(end, config.frame_bytes, config.frame_bytes)?;
        times_ns.record(sent.elapsed().as_nanos() as u64).map_err(|cause| anyhow!("{cause}"))?;
    }
    Ok(times_ns)
}

/// The time runs until the other end has seen the last byte.
fn bandwidth(end: &mut End, duration: Duration) -> Result<f64> {
    let (start, mut sent_bytes) = (Instant::now(), BULK_BYTES);
    while start.elapsed() < duration {
        call(end, BULK_BYTES, 0)?;
        sent_bytes += BULK_BYTES;
    }
    call(end, BULK_BYTES, 1)?;
    Ok(sent_bytes as f64 / start.elapsed().as_secs_f64())
}

/// Sends a frame, and waits for its answer and for room to send the next.
fn call(end: &mut End, len_bytes: usize, answer_bytes: usize) -> Result<()> {
    end.send(|output| {
        output.extend([len_bytes, answer_bytes].iter().flat_map(|&len| (len as u32).to_le_bytes()));
        output.resize(len_bytes, 0);
    });
    let received_bytes = end.wait_for(answer_bytes)?;
    ensure!(received_bytes == answer_bytes, "the other end is not `xorcache bench link --listen`");
    Ok(())
}

/// Finds the frames in a stream, however it is cut.
#[derive(Default)]
struct Frames {
    header: Vec<u8>,
    body_bytes: usize,
}

impl Frames {
    /// Returns the bytes of answer that the frames now complete have asked for.
    fn read(&mut self, mut bytes: &[u8]) -> usize {
        let mut wanted_bytes = 0;
        loop {
            let taken = bytes.len().min(HEADER_BYTES - self.header.len());
            self.header.extend_from_slice(&bytes[..taken]);
            let (&[len, answer], _) = self.header.as_chunks() else { return wanted_bytes };
            let [len, answer] = [len, answer].map(|field| u32::from_le_bytes(field) as usize);
            let missing = len.saturating_sub(HEADER_BYTES) - self.body_bytes;
            let Some(rest) = bytes.get(taken + missing..) else {
                self.body_bytes += bytes.len() - taken;
                return wanted_bytes;
            };
            (bytes, self.body_bytes) = (rest, 0);
            self.header.clear();
            wanted_bytes += answer.min(MAX_FRAME_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_answered_once_it_is_whole() {
        let stream = [11, 0, 0, 0, 5, 0, 0, 0, 9, 9, 9, 8, 0, 0, 0, 2, 0, 0, 0];
        for cut in 0..stream.len() {
            let mut frames = Frames::default();
            let wanted = [&stream[..cut], &stream[cut..]].map(|part| frames.read(part));
            assert_eq!(wanted, if cut < 11 { [0, 7] } else { [5, 2] }, "cut at {cut}");
        }
    }
}
