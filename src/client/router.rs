//! From a slot to a connection: its owner's if that is up, or else any.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use tokio::task::JoinSet;

use super::link::{Link, Owed, Reply};
use super::peer::{Dialer, Peer};
use super::{Backoff, Error, Options, lock};
use crate::frame;
use crate::native::{Area, Chart, Request, Welcome};
use crate::slots::{SLOTS, SlotMap, Slots};

pub struct Router {
    dialer: Arc<Dialer>,
    /// The last resort, for when every node has another address or the chart's are out of reach.
    seeds: Vec<Arc<Peer>>,
    atlas: Mutex<Atlas>,
}

/// A chart, with connections.
#[derive(Default)]
struct Atlas {
    digest: u64,
    nodes: Vec<Node>,
    areas: SlotMap<Area>,
    /// Counts refreshes, so that each node gets a turn.
    refreshes: usize,
}

#[derive(Clone)]
struct Node {
    direct: Arc<Peer>,
    /// For the keys of owners that are out of reach. They may take long, and replies come in order.
    detour: Arc<Peer>,
}

impl Router {
    pub async fn connect(
        seeds: impl Iterator<Item = String>,
        options: &Options,
    ) -> Result<(Router, Welcome), Error> {
        let (trouble, max_value_bytes) = Default::default();
        let dialer = Arc::new(Dialer { options: options.clone(), trouble, max_value_bytes });
        let seeds: Vec<_> =
            seeds.map(|address| Peer::new(address, false, dialer.clone())).collect();
        let mut dials = dial(&seeds);
        let mut failure = Error::Unreachable("no address was given".into());
        let welcome = loop {
            match dials.join_next().await {
                Some(Ok(Ok(welcome))) => break welcome,
                Some(Ok(Err(error))) if !matches!(failure, Error::Refused(_)) => failure = error,
                Some(_) => {}
                None => return Err(failure),
            }
        };
        drop(dials);
        let router = Router { dialer, seeds, atlas: Mutex::default() };
        let _ = tokio::time::timeout(options.patience, router.refresh()).await;
        let nodes = Vec::from_iter(lock(&router.atlas).nodes.iter().map(|it| it.direct.clone()));
        dial(&nodes).join_all().await;
        Ok((router, welcome))
    }

    /// Waits until a connection has taken the request.
    pub async fn send(&self, slot: u16, request: &Request<'_>) -> Owed {
        let mut backoff = Backoff::default();
        loop {
            if let Some(link) = self.link(slot)
                && let Some(owed) = link.send(request).await
            {
                return owed;
            }
            backoff.pause().await;
        }
    }

    fn link(&self, slot: u16) -> Option<Arc<Link>> {
        let atlas = lock(&self.atlas);
        let Area { number, owner, lane } = atlas.areas.get(slot);
        let direct = owner.and_then(|owner| atlas.nodes[usize::from(owner)].direct.link(lane));
        // The choice changes with every refresh, since a node that is up may be cut off.
        let turn = (usize::from(number) + atlas.refreshes).checked_rem(atlas.nodes.len());
        let (before, after) = atlas.nodes.split_at(turn.unwrap_or(0));
        direct.or_else(|| {
            let live = after.iter().chain(before).find(|node| node.direct.link(lane).is_some());
            live.map(|node| &node.detour).into_iter().chain(&self.seeds).find_map(|it| it.link(0))
        })
    }

    /// Asks a node for its chart. True if that is the one we have.
    pub async fn refresh(&self) -> bool {
        let (known, slot) = {
            let mut atlas = lock(&self.atlas);
            atlas.refreshes += 1;
            // A prime stride, so that it comes to every node's slots.
            (atlas.digest, (atlas.refreshes * 6_151 % usize::from(SLOTS)) as u16)
        };
        let Some(Reply::Chart(bytes)) =
            self.send(slot, &Request::Chart { known }).await.reply().await
        else {
            return false;
        };
        let Some(chart) = frame::decode::<Chart>(&bytes).ok().filter(Chart::is_sound) else {
            return true;
        };
        let mut atlas = lock(&self.atlas);
        let node = |address: String| {
            let peer = |is_direct| Peer::new(address.clone(), is_direct, self.dialer.clone());
            let known = atlas.nodes.iter().find(|node| node.direct.address == address);
            known.cloned().unwrap_or_else(|| Node { direct: peer(true), detour: peer(false) })
        };
        atlas.nodes = chart.nodes.into_iter().map(node).collect();
        (atlas.areas, atlas.digest) = (chart.areas, Chart::digest(&bytes));
        false
    }

    /// Waits until a connection ends.
    pub async fn trouble(&self) {
        self.dialer.trouble.notified().await;
    }

    pub fn max_value_bytes(&self) -> usize {
        self.dialer.max_value_bytes.load(Ordering::Relaxed)
    }

    pub fn areas(&self) -> Vec<Slots> {
        lock(&self.atlas).areas.runs().map(|(slots, _)| slots).collect()
    }

    pub fn area_of(&self, slot: u16) -> Slots {
        let (atlas, slot) = (lock(&self.atlas), Slots::one(slot));
        atlas.areas.touching(slot).next().map_or(slot, |(slots, _)| slots)
    }
}

fn dial(peers: &[Arc<Peer>]) -> JoinSet<Result<Welcome, Error>> {
    peers.iter().cloned().map(|peer| async move { peer.dial().await }).collect()
}
