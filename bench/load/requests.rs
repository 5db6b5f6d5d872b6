//! Which requests a connection sends.

use std::iter::StepBy;
use std::ops::Range;
use std::time::Instant;

use fastrand::Rng;

use super::Config;
use super::popularity::Popularity;
use super::wire::Request;

const SWEEP_BATCH_BYTES: usize = 64 * 1024;
const MAX_SWEEP_DEPTH: usize = 64;

#[derive(Clone, Copy)]
pub enum Phase {
    /// Send this request for every key, once.
    Sweep(fn(u32) -> Request),
    /// Send the configured mix of gets and sets, at least one batch of it.
    Mix { until: Option<Instant>, seed: u64 },
}

/// One connection's requests in one phase. Server s of n has the items s, s+n, s+2n and so on; an
/// item's place in that list is its rank.
pub struct Requests {
    server: u32,
    servers: u32,
    depth: usize,
    has_sent: bool,
    source: Source,
}

enum Source {
    Sweep { ranks: StepBy<Range<u32>>, request: fn(u32) -> Request },
    Mix { until: Option<Instant>, rng: Rng, popularity: Popularity, read_share: f64 },
}

impl Requests {
    pub fn new(config: &Config, connection: usize, phase: Phase) -> Self {
        let servers = config.servers.len();
        let server = connection % servers;
        let ranks = (config.keys as usize - server).div_ceil(servers) as u32;
        let (depth, source) = match phase {
            Phase::Sweep(request) => {
                let siblings = (config.connections - server).div_ceil(servers);
                let ranks = ((connection / servers) as u32..ranks).step_by(siblings);
                let depth = SWEEP_BATCH_BYTES / config.value_bytes.max(1);
                (depth.clamp(1, MAX_SWEEP_DEPTH), Source::Sweep { ranks, request })
            }
            Phase::Mix { until, seed } => {
                // Forking scrambles the neighbouring seeds.
                let rng = Rng::with_seed(seed.wrapping_add(connection as u64)).fork();
                let popularity = Popularity::new(ranks, config.zipf);
                (
                    config.depth,
                    Source::Mix { until, rng, popularity, read_share: config.read_share },
                )
            }
        };
        Self { server: server as u32, servers: servers as u32, depth, has_sent: false, source }
    }

    /// Refills `batch`; false once the phase is over.
    pub fn next_batch(&mut self, batch: &mut Vec<Request>) -> bool {
        let item = |rank| self.server + rank * self.servers;
        batch.clear();
        match &mut self.source {
            Source::Sweep { ranks, request } => {
                batch.extend(ranks.take(self.depth).map(item).map(*request));
            }
            Source::Mix { until: Some(until), .. } if self.has_sent && Instant::now() >= *until => {
            }
            Source::Mix { rng, popularity, read_share, .. } => {
                batch.resize_with(self.depth, || {
                    let item = item(popularity.draw(rng));
                    if rng.f64() < *read_share { Request::Get(item) } else { Request::Set(item) }
                })
            }
        }
        self.has_sent = true;
        !batch.is_empty()
    }
}
