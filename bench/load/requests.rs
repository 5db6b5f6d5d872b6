//! Which requests a connection sends.

use std::iter::StepBy;
use std::ops::Range;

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
    /// Send the configured mix of gets and sets until stopped, and at most so many batches of it
    /// per connection.
    Mix { batches: u64, seed: u64 },
}

/// One connection's requests in one phase. Server s of n has the items s, s+n, s+2n and so on; an
/// item's place in that list is its rank.
pub struct Requests {
    first_item: u32,
    servers: u32,
    depth: usize,
    source: Source,
}

enum Source {
    Sweep { ranks: StepBy<Range<u32>>, request: fn(u32) -> Request },
    Mix { batches: u64, rng: Rng, popularity: Popularity, read_share: f64 },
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
                let depth = SWEEP_BATCH_BYTES / config.sizes.most.max(1);
                (depth.clamp(1, MAX_SWEEP_DEPTH), Source::Sweep { ranks, request })
            }
            Phase::Mix { batches, seed } => {
                // Forking scrambles the neighbouring seeds.
                let rng = Rng::with_seed(seed.wrapping_add(connection as u64)).fork();
                let (popularity, read_share) =
                    (Popularity::new(ranks, config.zipf), config.read_share);
                (config.depth, Source::Mix { batches, rng, popularity, read_share })
            }
        };
        let first_item = config.first_key + server as u32;
        Self { first_item, servers: servers as u32, depth, source }
    }

    /// Adds the next batch to `batch`, unless the phase is over.
    pub fn next_batch(&mut self, batch: &mut Vec<Request>) {
        let item = |rank| self.first_item + rank * self.servers;
        match &mut self.source {
            Source::Sweep { ranks, request } => {
                batch.extend(ranks.take(self.depth).map(item).map(*request));
            }
            Source::Mix { batches: 0, .. } => {}
            Source::Mix { batches, rng, popularity, read_share } => {
                *batches -= 1;
                batch.extend((0..self.depth).map(|_| {
                    let item = item(popularity.draw(rng));
                    if rng.f64() < *read_share { Request::Get(item) } else { Request::Set(item) }
                }));
            }
        }
    }
}
