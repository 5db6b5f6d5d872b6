//! A leader's picture of how busy and how fast its group's nodes are.
//!
//! Each node reports what all groups have asked of it, so leaders share the links without ever
//! talking to each other.

use super::SWEEP_WINDOW;
use crate::cluster::Spec;
use crate::code::plan::{Burden, Strain, Traffic};
use crate::protocol::peer::{Load, Pace};

/// Measured rates scatter. A node counts as slow only below this part of the usual rate.
const SLOW_BELOW: f64 = 0.5;
/// Clients that use this part of the usual rate leave the sweep only short bursts of jobs.
const CLIENTS_SHARE: f64 = 0.25;
/// The bursts are spaced so that they take this part of the busiest link's time.
const SWEEP_SHARE: f64 = 0.25;
/// A burst is one job, or as many as keep that link busy for this part of a lease. Jobs that go one
/// at a time measure a fast link's latency rather than its rate, and would stay slow.
const BURST_LEASES: f64 = 0.02;

/// Nodes are numbered as the view lists their roles.
#[derive(Debug)]
pub struct Balance {
    /// The latest reports, plus the jobs planned since.
    loads: Vec<Load>,
    planned: Planned,
    /// No report has had a link's rate yet. Rates expire between rare jobs, but this stays false.
    pub is_early: bool,
}

/// By node, the bytes to send and to receive in all of the leader's plans so far.
#[derive(Clone, Debug, Default)]
pub struct Planned(Vec<(u64, u64)>);

impl Balance {
    pub fn new(nodes: usize) -> Balance {
        let (loads, planned) = (vec![Load::default(); nodes], Planned(vec![(0, 0); nodes]));
        Balance { loads, planned, is_early: true }
    }

    pub fn planned(&self) -> Planned {
        self.planned.clone()
    }

    /// Takes a report that was asked for when `earlier` was planned, and so lacks the later jobs.
    pub fn report(&mut self, node: usize, mut load: Load, earlier: &Planned) {
        let (now, then) = (self.planned.0[node], earlier.0[node]);
        add(&mut load, now.0 - then.0, now.1 - then.1);
        self.is_early &= load.link_rates.iter().all(|&rate| rate == 0);
        self.loads[node] = load;
    }

    pub fn plan(&mut self, node: usize, traffic: Traffic, spec: &Spec) {
        let bytes = |per_unit: usize| per_unit as u64 * u64::from(spec.run_units);
        let (sent, received) = (bytes(traffic.sent), bytes(traffic.received));
        add(&mut self.loads[node], sent, received);
        self.planned.0[node].0 += sent;
        self.planned.0[node].1 += received;
    }

    /// A link is as slow as its slower end, so a node is at least as fast as its best link.
    /// For sending, then for receiving; 0 if unknown.
    fn rates(&self, node: usize) -> [u64; 2] {
        let incoming = self.loads.iter().filter_map(|load| load.link_rates.get(node));
        [self.loads[node].link_rates.iter().max(), incoming.max()].map(|it| *it.unwrap_or(&0))
    }

    /// The upper quartile of the known rates. A slow node inside a chain slows both its neighbours'
    /// only links, so the median may be slow too.
    fn usual_rate(&self) -> Option<f64> {
        let rates = (0..self.loads.len()).flat_map(|node| self.rates(node));
        let mut rates: Vec<u64> = rates.filter(|&rate| rate > 0).collect();
        rates.sort_unstable();
        rates.get(rates.len() * 3 / 4).map(|&rate| rate as f64)
    }

    /// By node.
    pub fn burdens(&self, spec: &Spec) -> Vec<Burden> {
        let usual = self.usual_rate().unwrap_or(0.0);
        let strain = |bytes: u64, rate: u64| {
            let is_slow = rate > 0 && (rate as f64) < SLOW_BELOW * usual;
            let slowness = if is_slow { usual / rate as f64 } else { 1.0 };
            Strain { runs: bytes as f64 / spec.run_bytes() as f64, slowness }
        };
        let burden = |(node, load): (usize, &Load)| {
            let [sending, receiving] = self.rates(node);
            Burden {
                sending: strain(load.sent_bytes, sending),
                receiving: strain(load.received_bytes, receiving),
            }
        };
        self.loads.iter().enumerate().map(burden).collect()
    }

    /// How fast a sweep may go on after a job with this `traffic` among `nodes`.
    pub fn pace(&self, nodes: &[usize], traffic: &[Traffic], spec: &Spec) -> Pace {
        let loads = || nodes.iter().map(|&node| &self.loads[node]);
        let usual = self.usual_rate().unwrap_or(f64::INFINITY);
        let clients = loads().map(|load| load.client_rate).max().unwrap_or(0) as f64;
        let mut window = f64::from(SWEEP_WINDOW) * (1.0 - clients / (CLIENTS_SHARE * usual));
        let mut pause_us = loads().map(|load| load.pause_us).max().unwrap_or(0);
        if window <= 0.0 {
            let per_unit = traffic.iter().map(|it| it.sent.max(it.received)).max().unwrap_or(0);
            let busy_us = per_unit as f64 * f64::from(spec.run_units) * 1e6 / usual;
            let lease_us = spec.lease_us() as f64;
            window = (BURST_LEASES * lease_us / busy_us).floor().clamp(1.0, SWEEP_WINDOW.into());
            pause_us = pause_us.max((window * busy_us / SWEEP_SHARE).min(lease_us) as u32);
        }
        if let Some(rate) = spec.lane_recovery_rate() {
            // A window's jobs start together, so let them be no more than a heartbeat's worth.
            let burst_bytes = rate as f64 * spec.heartbeat_us() as f64 / 1e6;
            window = window.min(burst_bytes / spec.run_bytes() as f64);
        }
        Pace { window: (window.ceil() as u8).max(1), pause_us }
    }
}

fn add(load: &mut Load, sent_bytes: u64, received_bytes: u64) {
    load.sent_bytes = load.sent_bytes.saturating_add(sent_bytes);
    load.received_bytes = load.received_bytes.saturating_add(received_bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_that_expire_do_not_make_it_early_again() {
        let mut balance = Balance::new(2);
        for (rate, is_early) in [(0, true), (1000, false), (0, false)] {
            let load = Load { link_rates: vec![0, rate], ..Load::default() };
            balance.report(0, load, &balance.planned());
            assert_eq!(balance.is_early, is_early);
        }
    }
}
