//! Recovery plans on the wire: what they send, and how long they take on links of limited bandwidth.
//!
//! The lease is 12.5 times shorter than the default, so a link of [`LINK`] acts like 100 Mbit/s.

use std::num::NonZeroU64;

use crate::cluster::State;
use crate::code::plan::Strategy::{self, Auto, Chain, Crr, Direct, Rdor};
use crate::node::Counters;
use crate::sim::client::slot_of_key;
use crate::sim::history::{Promise, Request, Verb};
use crate::sim::network::Machine;
use crate::sim::shaper::Way;
use crate::sim::workload::item;
use crate::sim::world::{LEASE_US, Shape, World};

/// In bytes per microsecond.
const LINK: f64 = 12.5 * 12.5;
const VALUE_BYTES: usize = 8000;
/// How often a trial looks at its world.
const STEP_US: u64 = 200;

/// A cluster in which every data column holds the same number of runs.
struct Trial {
    world: World,
    runs: u64,
    run_bytes: u64,
}

#[derive(Clone, Copy)]
struct Setup {
    code: &'static str,
    plan: Strategy,
    groups: Option<u16>,
    runs: usize,
    rate: Option<NonZeroU64>,
}

const ONE_GROUP: Setup =
    Setup { code: "rdp:4+2", plan: Auto, groups: Some(1), runs: 96, rate: None };

impl Setup {
    fn fill(self) -> Trial {
        let shape = Shape {
            code: self.code,
            spares: 0,
            lanes: 1,
            groups: self.groups,
            quota_bytes: self.runs as u64 * (72 << 10) + (256 << 10),
            give_up_after_us: 100 * LEASE_US,
            delay_us: 8,
        };
        let mut world = World::new(1, &shape, |spec| {
            spec.run_units = ((64 << 10) / spec.code.unit_bytes()) as u32;
            (spec.recovery_plan, spec.recovery_rate) = (self.plan, self.rate);
        });
        world.run_until("the cluster starts", |world| world.is_healed());
        let (map, run_bytes) =
            (world.coordinator.records.layout.map.clone(), world.spec().run_bytes());
        let values = (self.runs * run_bytes - run_bytes / 4) / VALUE_BYTES;
        let (client, mut counts) = (world.connect(0), std::collections::BTreeMap::new());
        for key in 0..2 * (values + 20) * world.column_count() {
            let column = map.column_of(slot_of_key(key));
            let count = counts.entry((column.group, column.column)).or_insert(0);
            if *count < values {
                *count += 1;
                world.send(client, Request { key, verb: Verb::Set(item(key as u32, VALUE_BYTES)) });
                world.run_until_answered();
            }
        }
        world.run_for(LEASE_US);
        Trial { world, runs: self.runs as u64, run_bytes: run_bytes as u64 }
    }

    /// The time to rebuild machine 0's data columns with every link limited.
    fn time_us(self) -> f64 {
        self.fill().limit(.., LINK).lose(&[0])
    }
}

impl Trial {
    fn limit(&mut self, machines: impl std::ops::RangeBounds<Machine>, rate: f64) -> &mut Trial {
        for machine in (0..self.world.machines.len()).filter(|it| machines.contains(it)) {
            self.world.network.shaper.limit(machine, Way::Out, rate);
            self.world.network.shaper.limit(machine, Way::In, rate);
        }
        self
    }

    fn lose(&mut self, machines: &[Machine]) -> f64 {
        self.lose_while(machines, |_| {})
    }

    /// Gives the time from the first part sent to the last one received.
    fn lose_while(&mut self, machines: &[Machine], mut meanwhile: impl FnMut(&mut World)) -> f64 {
        let world = &mut self.world;
        machines.iter().for_each(|&machine| world.crash(machine, true));
        world.run_until("recovery begins", |world| world.counters().recovery_bytes_sent > 0);
        let (start_us, mut last) = (world.now_us, (0, 0));
        let is_converting = |world: &World| {
            let views = world.coordinator.records.views.values();
            views.flat_map(|view| &view.roles).any(|role| role.state == State::Converting)
        };
        while is_converting(world) {
            assert!(world.now_us < start_us + 100 * LEASE_US, "recovery never ends");
            meanwhile(world);
            world.run_for(STEP_US);
            let bytes = world.counters().recovery_bytes_received;
            last = if bytes > last.0 { (bytes, world.now_us) } else { last };
        }
        let (time_us, all) = (last.1 - start_us, world.counters());
        println!("{:?}: {time_us} µs, jobs {:?}", world.spec().recovery_plan, jobs(&all));
        assert_eq!(world.view(0).whole().count(), world.machines.len() - machines.len());
        time_us as f64
    }

    fn counters(&mut self, machine: Machine) -> Counters {
        self.world.process(machine).workers[0].counters()
    }

    /// The most that any survivor of machine 0 sent or received.
    fn busiest_link_bytes(&mut self) -> f64 {
        let counters = (1..self.world.machines.len()).map(|machine| self.counters(machine));
        counters.map(|it| it.recovery_bytes_sent.max(it.recovery_bytes_received)).max().unwrap()
            as f64
    }
}

fn jobs(all: &Counters) -> [u64; 4] {
    [
        all.recovery_jobs_direct,
        all.recovery_jobs_rdor,
        all.recovery_jobs_crr,
        all.recovery_jobs_chain,
    ]
}

#[test]
fn blocks_on_the_wire_match_the_documented_table_for_every_lost_column() {
    for (code, k, expected) in [
        ("rdp:4+2", 4, [(12, 12), (9, 9), (12, 8), (12, 4)]),
        ("rdp:6+2", 6, [(30, 30), (22, 22), (30, 12), (30, 6)]),
    ] {
        for (at, plan) in [Direct, Rdor, Crr, Chain].into_iter().enumerate() {
            for lost in 0..k {
                let mut trial = Setup { code, plan, runs: 2, ..ONE_GROUP }.fill();
                trial.lose(&[lost]);
                let (all, target) = (trial.world.counters(), trial.counters(k));
                let block_bytes = trial.runs * trial.run_bytes / k as u64;
                assert_eq!(
                    (all.recovery_bytes_sent, target.recovery_bytes_received),
                    (expected[at].0 * block_bytes, expected[at].1 * block_bytes),
                    "{code}, {plan:?}, column {lost}"
                );
                assert_eq!((jobs(&all)[at], all.recovery_fallbacks), (trial.runs, 0));
                trial.world.audit(Promise::Everything);
            }
        }
    }
}

#[test]
fn the_counters_show_where_a_plan_does_not_apply() {
    for (code, plan, lost, expected, fallbacks) in [
        // Whichever column of a run is rebuilt first, the other still lacks a parity.
        ("rdp:4+2", Rdor, &[0, 1][..], [8, 0, 0, 0], 8),
        ("rdp:4+2", Chain, &[0, 1], [0, 0, 0, 8], 0),
        ("rs:4+2", Rdor, &[0], [4, 0, 0, 0], 4),
        ("rs:4+2", Crr, &[0, 1], [0, 0, 8, 0], 0),
    ] {
        let mut trial = Setup { code, plan, runs: 4, ..ONE_GROUP }.fill();
        trial.lose(lost);
        let all = trial.world.counters();
        assert_eq!((jobs(&all), all.recovery_fallbacks), (expected, fallbacks), "{code}, {plan:?}");
        trial.world.audit(Promise::Everything);
    }
}

#[test]
fn in_one_group_the_targets_link_sets_the_time() {
    for (code, baseline, most) in [
        ("rdp:4+2", "rs:4+2", [0.78, 0.69, 0.40, 0.40]),
        ("rdp:6+2", "rs:6+2", [0.78, 0.69, 0.25, 0.25]),
    ] {
        let per_byte = |code, plan| {
            let mut trial = Setup { code, plan, ..ONE_GROUP }.fill();
            trial.limit(.., LINK).lose(&[0]) / trial.run_bytes as f64
        };
        let direct = per_byte(baseline, Direct);
        let ratios = [Rdor, Crr, Chain, Auto].map(|plan| per_byte(code, plan) / direct);
        println!("{code}: {ratios:.3?}");
        assert!(ratios.iter().zip(most).all(|(&ratio, most)| ratio <= most));
    }
}

#[test]
fn auto_balances_groups_that_rebuild_at_once() {
    let setup = Setup { groups: None, runs: 256, ..ONE_GROUP };
    let mut trial = setup.fill();
    let auto_us = trial.limit(.., LINK).lose(&[0]);
    assert!(auto_us <= 1.2 * trial.busiest_link_bytes() / LINK);
    // When all links are busy, the best fixed plan is the one that sends the least.
    assert!(auto_us <= 1.05 * Setup { plan: Rdor, ..setup }.time_us());
}

#[test]
fn auto_routes_around_a_slow_helper_and_no_lease_lapses() {
    let time_us = |plan, slow, ways: &[Way]| {
        let mut trial = Setup { plan, ..ONE_GROUP }.fill();
        let shaper = &mut trial.limit(.., LINK).world.network.shaper;
        ways.iter().for_each(|&way| shaper.limit(slow, way, LINK / 10.0));
        trial.lose(&[0])
    };
    let direct_us = time_us(Direct, 1, &[Way::Out, Way::In]);
    for (slow, ways) in [
        (1, &[Way::Out, Way::In][..]),
        (3, &[Way::Out, Way::In]),
        (2, &[Way::Out]),
        (3, &[Way::In]),
    ] {
        assert!(3.0 * time_us(Auto, slow, ways) <= direct_us);
    }
}

#[test]
fn no_node_exceeds_the_recovery_rate() {
    const RATE: u64 = 20_000_000;
    for (plan, groups) in [(Direct, Some(1)), (Auto, None)] {
        let mut trial =
            Setup { plan, groups, runs: 48, rate: NonZeroU64::new(RATE), ..ONE_GROUP }.fill();
        let time_us = trial.lose(&[0]);
        let share = trial.busiest_link_bytes() * 1e6 / time_us / RATE as f64;
        assert!((0.8..1.15).contains(&share), "{plan:?} uses {share} of the rate");
    }
}

#[test]
fn a_run_that_a_client_waits_for_is_exempt_from_the_rate() {
    let mut trial = Setup { runs: 16, rate: NonZeroU64::new(64 << 10), ..ONE_GROUP }.fill();
    let world = &mut trial.world;
    world.crash(0, true);
    world.run_for(3 * LEASE_US);
    assert!(jobs(&world.counters()).iter().sum::<u64>() < trial.runs / 2);
    let (client, start_us) = (world.connect(1), world.now_us);
    for key in 0..world.history.operations.len() {
        world.send(client, Request { key, verb: Verb::Get });
    }
    world.run_until_answered();
    assert!(world.now_us - start_us < LEASE_US);
    assert_eq!(jobs(&world.counters()).iter().sum::<u64>(), trial.runs);
    world.history.check(Promise::Everything).unwrap();
}

/// The writes alone fill the link into the row parity, which then becomes the target.
#[test]
fn the_sweep_gives_way_to_busy_clients() {
    for plan in [Direct, Auto] {
        let mut trial = Setup { plan, runs: 48, ..ONE_GROUP }.fill();
        let world = &mut trial.limit(.., LINK).world;
        let clients: Vec<usize> = (0..8).map(|at| world.connect(1 + at % 3)).collect();
        let map = world.coordinator.records.layout.map.clone();
        let keys = (0..64).filter(|&key| map.column_of(slot_of_key(key)).column != 0);
        let mut keys = keys.cycle();
        let mut write = |world: &mut World| {
            for &client in &clients {
                if world.clients[client].is_idle() {
                    let verb = Verb::Set(item(0, VALUE_BYTES));
                    world.send(client, Request { key: keys.next().unwrap(), verb });
                }
            }
            (world.now_us, world.history.operations.len())
        };
        let (mut before, mut during) = (Vec::new(), Vec::new());
        for _ in 0..100 {
            before.push(write(world));
            world.run_for(STEP_US);
        }
        trial.lose_while(&[0], |world| during.push(write(world)));
        let rate = |marks: &[(u64, usize)]| {
            let (first, last) = (marks[0], marks[marks.len() - 1]);
            (last.1 - first.1) as f64 / (last.0 - first.0) as f64
        };
        let share = rate(&during) / rate(&before);
        println!("clients keep {share:.3}");
        assert!(share > 0.7);
    }
}
