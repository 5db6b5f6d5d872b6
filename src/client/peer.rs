//! The connections to one node: one to each of its workers, or just one.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use super::link::Link;
use super::{Error, Options, lock};
use crate::native::Welcome;

/// A node deals connections to its workers in turn, but other clients take turns too.
const DIALS_PER_WORKER: usize = 4;
const REDIAL_PAUSE: Duration = Duration::from_millis(50);

/// What all of a client's peers share.
pub struct Dialer {
    pub options: Options,
    /// A connection has ended.
    pub trouble: Arc<Notify>,
    /// The item size limit, as of the latest connection.
    pub max_value_bytes: AtomicUsize,
}

pub struct Peer {
    pub address: String,
    dialer: Arc<Dialer>,
    is_per_worker: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By worker. One that no dial reached shares another's, which costs a hop within the node.
    links: Vec<Arc<Link>>,
    is_dialing: bool,
}

impl Peer {
    pub fn new(address: String, is_per_worker: bool, dialer: Arc<Dialer>) -> Arc<Peer> {
        Arc::new(Peer { address, dialer, is_per_worker, state: Mutex::default() })
    }

    /// The link to the worker that runs `lane`. If there is none it dials in the background, so
    /// that no request waits for a node that may be dead.
    pub fn link(self: &Arc<Self>, lane: u16) -> Option<Arc<Link>> {
        let State { links, is_dialing } = &mut *lock(&self.state);
        let link = usize::from(lane).checked_rem(links.len()).map(|worker| &links[worker]);
        let link = link.filter(|link| link.is_open()).cloned();
        if link.is_none() && !std::mem::replace(is_dialing, true) {
            let peer = self.clone();
            tokio::spawn(async move {
                let _ = peer.dial().await;
                sleep(REDIAL_PAUSE).await;
                lock(&peer.state).is_dialing = false;
            });
        }
        link
    }

    /// Replaces the links that have ended.
    pub async fn dial(&self) -> Result<Welcome, Error> {
        let Dialer { options, trouble, max_value_bytes } = &*self.dialer;
        let open = async || Link::open(&self.address, options, trouble.clone()).await.map(Arc::new);
        let first = open().await?;
        max_value_bytes.store(first.welcome.max_value_bytes as usize, Ordering::Relaxed);
        if !self.is_per_worker {
            lock(&self.state).links = vec![first.clone()];
            return Ok(first.welcome);
        }
        let mut links = vec![None; first.welcome.workers.into()];
        let place = |links: &mut [Option<Arc<Link>>], link: Arc<Link>| {
            if let Some(place @ None) = links.get_mut(usize::from(link.welcome.worker)) {
                *place = Some(link);
            }
        };
        let kept = lock(&self.state).links.clone().into_iter().filter(|link| link.is_open());
        kept.chain([first.clone()]).for_each(|link| place(&mut links, link));
        for _ in 0..DIALS_PER_WORKER * links.len() {
            if links.iter().all(Option::is_some) {
                break;
            }
            let Ok(link) = open().await else { break };
            place(&mut links, link);
        }
        lock(&self.state).links =
            links.into_iter().map(|link| link.unwrap_or_else(|| first.clone())).collect();
        Ok(first.welcome)
    }
}
