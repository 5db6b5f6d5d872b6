//! Random faults under a crowd of slow clients, with small buffers and mostly a short timeout.

use std::time::Duration;

use super::{assert_needed, setting, show_logs};
use crate::node::ClientOptions;
use crate::rule::Rule;
use crate::sim::crowd::{BUFFERS, Crowd};
use crate::sim::faults::{Faults, Weather};
use crate::sim::world::{LEASE_US, Shape, World};

/// Returns how many requests timed out, and how often large values waited for memory.
fn run(seed: u64) -> [u64; 2] {
    let mut rng = fastrand::Rng::with_seed(seed);
    let weather = if rng.bool() { Weather::Tolerable } else { Weather::Suspicious };
    let timeout_us = rng.u64(..4) * LEASE_US;
    let grows = rng.u8(..3) == 0;
    let shape = Shape {
        code: ["rdp:4+2", "rdp:2+2", "copies:3"][rng.usize(..3)],
        spares: 0,
        lanes: rng.u16(1..=2),
        groups: (!grows).then_some(2),
        quota_bytes: 384 << 10,
        give_up_after_us: 1000 * LEASE_US,
        delay_us: [50, 300][rng.usize(..2)],
    };
    println!("seed {seed}: {weather:?}, {shape:?}, a timeout of {timeout_us} µs");
    let mut world = World::new(seed, &shape, |_| {});
    let request_timeout = Some(Duration::from_micros(timeout_us));
    world.restart_with(ClientOptions { request_timeout, buffers: BUFFERS, ..Default::default() });
    world.run_until("the cluster starts", |world| world.is_healed());
    let mut crowd = Crowd::new(Some(timeout_us).filter(|&us| us > 0), &mut world);
    let mut faults = Faults::new(weather);
    // Slots then move, so that requests also time out on their way to a new column.
    let growth_step = grows.then(|| rng.usize(..200));
    for step in 0..400 {
        if Some(step) == growth_step {
            world.add();
        }
        crowd.feed(&mut world);
        faults.step(&mut world, 30);
        let pause_us = world.rng.u64(..LEASE_US / 8);
        world.run_for(pause_us);
    }
    faults.end_before(u64::MAX, &mut world);
    let figures = [world.counters().request_timeouts, crowd.waits];
    crowd.finish(&mut world);
    figures
}

#[test]
fn slow_clients_and_timeouts_break_no_bound_and_no_order() {
    let (first, count) = (setting("XORCACHE_SEED", 0), setting("XORCACHE_SEEDS", 200).div_ceil(5));
    let _logging = (count == 1).then(show_logs);
    let runs: Vec<_> = (first..first + count).map(run).collect();
    let [timeouts, waits] = [0, 1].map(|at| runs.iter().map(|run| run[at]).sum::<u64>());
    println!("{count} seeds hold, with {timeouts} timeouts and {waits} waits for memory");
    assert!(count < 20 || (timeouts > 0 && waits > 0));
}

#[test]
fn fails_without_the_timeout() {
    assert!(assert_needed(Rule::Timeout, 0..40, run).contains("waited beyond the timeout"));
}

#[test]
fn fails_without_the_budget() {
    assert!(assert_needed(Rule::Budget, 0..40, run).contains("buffers hold"));
}

#[test]
fn fails_if_stalled_clients_keep_their_grants() {
    assert!(assert_needed(Rule::Revoke, 0..40, run).contains("a new client starves"));
}
