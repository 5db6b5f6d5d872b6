//! `XORCACHE_SEEDS=N` sets how many seeds run, and `XORCACHE_SEED=N` the first. With both, one
//! failure is replayed, with the nodes' logs.

use std::num::NonZeroU64;

use clap::ValueEnum;

use super::{assert_needed, setting, show_logs};
use crate::cluster::WATCHED_PEERS;
use crate::code::Code;
use crate::code::plan::Strategy;
use crate::node::{Counters, Notice};
use crate::rule::Rule;
use crate::sim::caller::Caller;
use crate::sim::delays::Delays;
use crate::sim::faults::{Faults, Weather};
use crate::sim::history::{Answer, Operation, Promise};
use crate::sim::objection::require;
use crate::sim::workload::Workload;
use crate::sim::world::{LEASE_US, Shape, World};

const CODES: [&str; 10] = [
    "rdp:4+2", "rdp:4+2", "rdp:2+2", "rdp:3+2", "rdp:6+2", "copies:3", "copies:4", "rs:4+2",
    "rs:4+3", "rs:3+1",
];

/// What a run did, to show that it did something.
#[derive(Debug, PartialEq)]
struct Run {
    operations: usize,
    resent: usize,
    faults: usize,
    losses: u32,
    refused: usize,
    longest_wait_us: u64,
    counters: Counters,
}

fn run(seed: u64) -> Run {
    let mut rng = fastrand::Rng::with_seed(seed);
    let weather =
        [Weather::Tolerable, Weather::Tolerable, Weather::Suspicious, Weather::Catastrophic];
    let (weather, is_full) = (weather[rng.usize(..4)], rng.u8(..3) == 0);
    let (lanes, groups) =
        [(1, Some(1)), (1, Some(1)), (1, Some(3)), (2, Some(2)), (1, None)][rng.usize(..5)];
    let mut shape = Shape {
        code: CODES[rng.usize(..CODES.len())],
        spares: rng.usize(..2),
        lanes,
        groups,
        quota_bytes: if is_full { 24 << 10 } else { 384 << 10 },
        give_up_after_us: LEASE_US * if weather == Weather::Suspicious { 1000 } else { 6 },
        delay_us: [50, 300, 1000][rng.usize(..3)],
    };
    let plan = *rng.choice(Strategy::value_variants()).unwrap();
    let mut rate = NonZeroU64::new(8 << 20).filter(|_| rng.u8(..4) == 0);
    let (evicts, is_slow) = (seed % 5 > 1, is_full && seed.is_multiple_of(2));
    if is_slow {
        // A sweep takes some tens of leases, so a request that waits for it is overdue.
        (shape.lanes, shape.groups, shape.quota_bytes) = (1, Some(1), 96 << 10);
        rate = NonZeroU64::new(128 << 10);
    }
    // Short runs make many jobs. Longer ones make parts that travel in several pieces.
    let run_units = if seed % 3 == 2 && !is_full { 5 } else { 1 };
    // A large value takes several frames of the log, and exceeds a pipelined read's allowance.
    let has_large_limit = seed % 8 == 5 && !is_full;
    println!("seed {seed}: {weather:?}, {shape:?}, {plan:?} at {rate:?}, runs of {run_units}");
    let columns = shape.code.parse::<Code>().unwrap().columns();
    let pods = match groups {
        Some(_) => 1,
        // So many nodes that they take turns at hearing each other.
        None if seed % 16 == 9 => (WATCHED_PEERS + 2).div_ceil(columns),
        None => 1 + usize::from(columns <= 4),
    };
    let mut world = World::of_size(pods * columns, seed, &shape, |spec| {
        (spec.recovery_plan, spec.recovery_rate, spec.run_units) = (plan, rate, run_units);
        spec.limits.evict = evicts;
        if has_large_limit {
            spec.limits.max_value_bytes = 140 << 10;
        }
    });
    world.run_until("the cluster starts", |world| world.is_healed());
    let keys = if is_full { (20 * world.column_count()).min(120) } else { rng.usize(4..40) };
    let (mut workload, mut faults) = (Workload::new(keys, is_full), Faults::new(weather));
    let (mut caller, mut delays) = (Caller::default(), Delays::default());
    if is_slow {
        world.fill_with_cold_items(keys / 4);
        workload = Workload::new(keys / 4, true);
        workload.flushes = false;
    }
    for _ in 0..400 {
        workload.feed(&mut world);
        caller.feed(&mut workload, &mut world);
        faults.step(&mut world, 20);
        if let Some(machine) = faults.replaced().filter(|_| world.rng.u8(..3) == 0) {
            workload.move_a_client(&mut world);
            world.tempt(machine);
        }
        delays.check(&world, &faults);
        world.step_clocks_at_random();
        scrub_now_and_then(&mut world);
        let pause_us = world.rng.u64(..LEASE_US / 8);
        world.run_for(pause_us);
    }
    faults.end_before(u64::MAX, &mut world);
    delays.finish(&mut world, &faults);
    let losses =
        |world: &World| world.coordinator.records.views.values().flat_map(|v| &v.losses).sum();
    world.audit(match weather {
        Weather::Catastrophic => Promise::NothingStale,
        _ if is_full || has_large_limit => Promise::Evicting,
        _ => Promise::Everything,
    });
    require(weather == Weather::Catastrophic || caller.uncertain == 0, "a session was lost");
    let (operations, counters) = (world.history.operations.len(), world.counters());
    let is_refused = |it: &&Operation| it.answer == Some(Answer::OutOfMemory);
    Run {
        operations,
        resent: caller.resent,
        faults: faults.count,
        losses: losses(&world),
        refused: world.history.operations.iter().filter(is_refused).count(),
        longest_wait_us: delays.longest_us,
        counters,
    }
}

/// Whatever else is going on, a scrub finds nothing wrong.
fn scrub_now_and_then(world: &mut World) {
    let (machine, now_us) = (world.rng.usize(..100), world.now_us);
    for process in world.machines.iter_mut().flatten().filter(|process| !process.is_paused) {
        for core in process.cores() {
            let is_asked = process.machine == machine;
            let worker = process.worker(core, now_us);
            while let Some((_, _, findings)) = worker.poll_scrub() {
                require(findings.bad_units + findings.dropped_values == 0, "a scrub found damage");
            }
            if is_asked {
                worker.handle(Notice::Scrub(now_us));
            }
        }
    }
}

#[test]
fn random_faults_lose_nothing_and_show_nothing_stale() {
    let (first, count) = (setting("XORCACHE_SEED", 0), setting("XORCACHE_SEEDS", 200));
    let _logging = (count == 1).then(show_logs);
    let runs: Vec<Run> = (first..first + count).map(run).collect();
    let total = |figure: fn(&Run) -> u64| runs.iter().map(figure).sum::<u64>();
    let totals = [
        ("operations", total(|run| run.operations as u64)),
        ("native writes sent again", total(|run| run.resent as u64)),
        ("faults", total(|run| run.faults as u64)),
        ("columns given up", total(|run| run.losses.into())),
        ("evictions", total(|run| run.counters.evictions)),
        ("writes refused under -M", total(|run| run.refused as u64)),
        ("longest wait in µs", runs.iter().map(|run| run.longest_wait_us).max().unwrap_or(0)),
        ("bytes rebuilt from", total(|run| run.counters.recovery_bytes_received)),
        ("copy jobs", total(|run| run.counters.recovery_jobs_copy)),
        ("direct jobs", total(|run| run.counters.recovery_jobs_direct)),
        ("rdor jobs", total(|run| run.counters.recovery_jobs_rdor)),
        ("crr jobs", total(|run| run.counters.recovery_jobs_crr)),
        ("chain jobs", total(|run| run.counters.recovery_jobs_chain)),
        ("fallbacks", total(|run| run.counters.recovery_fallbacks)),
    ];
    println!("{count} seeds hold: {totals:?}");
    assert!(count < 100 || totals.iter().all(|&(_, total)| total > 0));
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(7), run(7));
}

#[test]
fn fails_without_the_freeze() {
    assert_needed(Rule::Freeze, 0..200, run);
}

#[test]
fn fails_if_a_write_waits_for_the_sweep() {
    assert!(assert_needed(Rule::DemandRoom, (0..200).step_by(2), run).contains("waits too long"));
}

#[test]
fn fails_without_the_cut() {
    assert_needed(Rule::Cut, 0..200, run);
}

#[test]
fn fails_without_logged_results() {
    assert_needed(Rule::Once, 0..200, run);
}

#[test]
fn fails_without_held_answers() {
    assert_needed(Rule::HoldAnswer, 0..200, run);
}

#[test]
fn fails_without_logged_expiry() {
    assert_needed(Rule::StableExpiry, 0..200, run);
}

#[test]
fn fails_if_nodes_without_a_shard_vote() {
    assert_needed(Rule::ShardsVote, 0..200, run);
}

#[test]
fn fails_if_silent_peers_are_accused_one_by_one() {
    assert_needed(Rule::AccuseTogether, 0..200, run);
}

#[test]
fn fails_if_silent_peers_are_cleared_one_by_one() {
    assert_needed(Rule::ClearTogether, 0..200, run);
}

#[test]
fn fails_if_a_registration_passes_for_an_exit() {
    assert_needed(Rule::Witness, 0..200, run);
}
