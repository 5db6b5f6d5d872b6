//! When a worker stops waiting for answers: at the request timeout, and once the client has gone.

use std::num::NonZeroU64;

use super::Worker;
use crate::cluster::Spec;
use crate::node::ClientOptions;
use crate::node::connection::options::default_timeout_us;
use crate::node::cores::Note;
use crate::rule::Rule;

pub struct Timeouts {
    request_us: Option<u64>,
    /// A clock that leaves out the worker's own stalls, which are no fault of any column.
    running_us: NonZeroU64,
    ticked_at_us: u64,
}

impl Timeouts {
    pub fn new(options: &ClientOptions, spec: &Spec, now_us: u64) -> Timeouts {
        let request_us = options.request_timeout_us(spec).filter(|_| Rule::Timeout.holds());
        Timeouts { request_us, running_us: NonZeroU64::MIN, ticked_at_us: now_us }
    }
}

impl Worker {
    /// Call it on every tick.
    pub(super) fn time_out(&mut self) {
        let Timeouts { request_us, running_us, ticked_at_us } = &mut self.timeouts;
        let elapsed_us = self.now.mono_us - std::mem::replace(ticked_at_us, self.now.mono_us);
        *running_us = running_us.saturating_add(elapsed_us.min(self.spec.heartbeat_us()));
        if let Some(timeout_us) = *request_us {
            self.lanes.iter_mut().for_each(|lane| lane.gateway.time_out(timeout_us, *running_us));
        }
    }

    /// Cancels the requests of closed connections, even if requests never time out. It first gives
    /// them the time of a failover, since a client may well send a write and leave.
    pub(super) fn cancel_for_the_gone(&mut self) {
        let cutoff_us = self.now.mono_us.saturating_sub(default_timeout_us(&self.spec));
        let (me, gone) = (self.cores.me, self.clients.take_gone(cutoff_us, self.max_clients / 4));
        if gone.is_empty() {
            return;
        }
        // A note to ourselves might come after one of the numbers has passed to a new client.
        self.cancel(me, &gone);
        let note = Note::Gone(me, gone);
        let others = (0..self.cores.count()).filter(|&core| core != me);
        others.for_each(|core| self.cores.send(core, &note));
    }

    pub(super) fn cancel(&mut self, core: u16, clients: &[u32]) {
        for lane in &mut self.lanes {
            lane.gateway.cancel(|it| it.core == core && clients.binary_search(&it.client).is_ok());
        }
    }
}
