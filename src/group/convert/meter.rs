//! What recovery and clients ask of one lane of this node, across all its groups.

use crate::cluster::Spec;
use crate::code::plan::Traffic;
use crate::group::Context;
use crate::protocol::peer::{Conversion, Load, Run};

/// Handling a client's message costs about as much as moving this many more bytes would.
const MESSAGE_BYTES: u64 = 512;

#[derive(Debug, Default)]
pub struct Meter {
    sending: Direction,
    receiving: Direction,
    faded_us: u64,
    client_bytes: u64,
    client_bytes_since_us: u64,
    client_rate: u64,
}

#[derive(Debug, Default)]
struct Direction {
    /// Each byte counts half as much with every lease that passes.
    recent_bytes: f64,
    /// When all bytes so far would have passed, at the recovery rate.
    paid_until_us: u64,
}

impl Meter {
    /// Counts requests, answers or updates that a peer has sent.
    pub fn count_client_traffic(&mut self, messages: u64, len_bytes: usize) {
        self.client_bytes += len_bytes as u64 + messages * MESSAGE_BYTES;
    }

    /// Counts a job's traffic as soon as it is planned, so that other leaders can avoid it.
    pub(super) fn charge(&mut self, traffic: Traffic, spec: &Spec, now_us: u64) {
        self.update(spec, now_us);
        let units = spec.run_units as usize;
        self.sending.charge(traffic.sent * units, spec, now_us);
        self.receiving.charge(traffic.received * units, spec, now_us);
    }

    /// Slot moves share the recovery rate.
    pub fn charge_move(&mut self, len_bytes: usize, spec: &Spec, now_us: u64) {
        self.sending.charge(len_bytes, spec, now_us);
    }

    pub fn allows_move(&self, now_us: u64) -> bool {
        self.sending.paid_until_us <= now_us
    }

    fn load(&mut self, link_rates: Vec<u64>, spec: &Spec, now_us: u64) -> Load {
        self.update(spec, now_us);
        let paid_until_us = self.sending.paid_until_us.max(self.receiving.paid_until_us);
        Load {
            sent_bytes: self.sending.recent_bytes as u64,
            received_bytes: self.receiving.recent_bytes as u64,
            client_rate: self.client_rate,
            pause_us: paid_until_us.saturating_sub(now_us).try_into().unwrap_or(u32::MAX),
            link_rates,
        }
    }

    /// Called at every heartbeat too, so that the first job does not see clients of long ago.
    pub fn update(&mut self, spec: &Spec, now_us: u64) {
        let leases = (now_us - self.faded_us) as f64 / spec.lease_us() as f64;
        self.faded_us = now_us;
        for direction in [&mut self.sending, &mut self.receiving] {
            direction.recent_bytes *= (-leases).exp2();
        }
        let counted_us = now_us - self.client_bytes_since_us;
        if counted_us >= spec.heartbeat_us() / 4 {
            let bytes = std::mem::take(&mut self.client_bytes);
            self.client_rate = (bytes as f64 * 1e6 / counted_us as f64) as u64;
            self.client_bytes_since_us = now_us;
        }
    }
}

impl Direction {
    fn charge(&mut self, len_bytes: usize, spec: &Spec, now_us: u64) {
        let bytes = len_bytes as u64;
        self.recent_bytes += bytes as f64;
        if let Some(rate) = spec.lane_recovery_rate() {
            // A pause ends at the next tick, so a little unused time is carried over.
            let start_us = self.paid_until_us.max(now_us.saturating_sub(spec.heartbeat_us() / 2));
            self.paid_until_us = start_us + bytes * 1_000_000 / rate;
        }
    }
}

/// Tells the leader our load, ahead of its planning for `run`.
pub fn report_load(run: Run, cx: &mut Context<'_>) {
    let rates = cx.view.roles.iter().map(|role| cx.post.rate_to(role.node).unwrap_or(0)).collect();
    let load = cx.post.meter().load(rates, cx.spec, cx.now.mono_us);
    cx.send_leader(run, Conversion::Load(load));
}
