//! Growing and shrinking under load and faults.

use std::num::NonZeroU64;

use super::{assert_needed, failure_without, setting, show_logs};
use crate::cluster::{Assignment, ColumnId, Controller, Stage};
use crate::rule::Rule;
use crate::sim::caller::Caller;
use crate::sim::client::slot_of_key;
use crate::sim::delays::Delays;
use crate::sim::faults::{Faults, Weather};
use crate::sim::history::{Answer, Promise, Request, Verb};
use crate::sim::network::Machine;
use crate::sim::wall::SECOND_US;
use crate::sim::workload::{Workload, item};
use crate::sim::world::{LEASE_US, Shape, World};

fn shape(code: &'static str) -> Shape {
    Shape {
        code,
        spares: 0,
        lanes: 1,
        groups: None,
        quota_bytes: 192 << 10,
        // A gateway that is silent for longer may find its requests' group closed.
        give_up_after_us: 1000 * LEASE_US,
        delay_us: 300,
    }
}

fn started(seed: u64, shape: &Shape) -> World {
    let mut world = World::new(seed, shape, |_| ());
    world.run_until("the cluster starts", |world| world.is_healed());
    world
}

impl World {
    pub(super) fn is_resized(&self) -> bool {
        let records = &self.coordinator.records;
        !records.layout.is_resizing() && records.joiners().next().is_none()
    }

    fn resize_at_random(&mut self) {
        let (seats, least) =
            (self.coordinator.records.layout.seats.len(), self.spec().code.columns());
        let (count, members) = (self.rng.usize(1..=2), self.members());
        let has_room = members.len() < least + 6 && self.machines.len() < 100;
        if seats >= least + count && self.rng.u8(..3) > 0 {
            let machines = self.rng.choose_multiple(members, count);
            self.remove(&machines);
        } else if has_room {
            (0..count).for_each(|_| self.add());
        }
    }

    fn owner_of(&self, id: ColumnId) -> Option<Machine> {
        self.machine_of(self.coordinator.records.views.get(&id.group)?.owner(id.column)?)
    }

    /// The machines of a move's source and target.
    fn ends_of(&self, slot_move: Assignment) -> Option<[Machine; 2]> {
        let source = self.coordinator.records.layout.map.source_of(slot_move);
        Some([self.owner_of(source)?, self.owner_of(slot_move.place.id)?])
    }

    /// A move whose source is in this phase.
    fn move_in(&mut self, phase: &str) -> Option<Assignment> {
        let map = self.coordinator.records.layout.map.clone();
        map.moves.iter().copied().find(|&slot_move| {
            let Some([source, _]) = self.ends_of(slot_move) else { return false };
            let group = map.source_of(slot_move).group;
            let shard = self.process(source).workers.iter_mut().find_map(|it| it.shard(group));
            shard
                .and_then(|it| it.departure_phase(slot_move))
                .is_some_and(|it| it.starts_with(phase))
        })
    }

    fn stage(&self) -> Option<&Stage> {
        self.coordinator.records.layout.resize.as_ref()?.stages.front()
    }

    fn run_under(
        &mut self,
        workload: &mut Workload,
        what: &str,
        mut is_done: impl FnMut(&mut World) -> bool,
    ) {
        let mut fed_us = 0;
        self.run_until(what, |world| {
            if world.now_us > fed_us + LEASE_US / 40 {
                fed_us = world.now_us;
                workload.feed(world);
            }
            is_done(world)
        });
    }

    fn depose_controller(&mut self) {
        (self.coordinator.has_controller, self.coordinator.controller) =
            (false, Controller::default());
    }
}

/// Gives the slots moved. Faults come mostly while slots move, and so do requests.
fn run(seed: u64) -> u64 {
    let mut rng = fastrand::Rng::with_seed(seed);
    let weather =
        [Weather::Tolerable, Weather::Tolerable, Weather::Suspicious, Weather::Catastrophic];
    let evicts = seed % 4 != 3;
    let (weather, is_full) = (weather[rng.usize(..4)], rng.u8(..5) == 0 || !evicts);
    let mut shape =
        shape(["copies:2", "copies:3", "copies:3", "rdp:2+2", "rs:2+1"][rng.usize(..5)]);
    (shape.lanes, shape.spares) = (1 + u16::from(rng.u8(..4) == 0), usize::from(rng.u8(..4) == 0));
    shape.delay_us = [300, 1000][rng.usize(..2)];
    shape.quota_bytes = if is_full { 24 << 10 } else { 384 << 10 };
    if weather == Weather::Catastrophic {
        shape.give_up_after_us = 6 * LEASE_US;
    }
    println!("seed {seed}: {weather:?}, {shape:?}, evicts: {evicts}");
    let mut world = World::new(seed, &shape, |spec| spec.limits.evict = evicts);
    world.run_until("the cluster starts", |world| world.is_healed());
    let keys = rng.usize(12..48) + if evicts { 0 } else { 10 * world.column_count() };
    let (mut workload, mut faults) = (Workload::new(keys, is_full), Faults::new(weather));
    let (mut caller, mut delays) = (Caller::default(), Delays::default());
    workload.flushes = evicts || rng.bool();
    for _ in 0..500 {
        let is_moving = !world.coordinator.records.layout.map.moves.is_empty();
        if is_moving || world.rng.u8(..4) == 0 {
            workload.feed(&mut world);
            caller.feed(&mut workload, &mut world);
        }
        faults.step(&mut world, if is_moving { 12 } else { 150 });
        delays.check(&world, &faults);
        world.step_clocks_at_random();
        if world.is_resized() || world.rng.u8(..) == 0 {
            world.resize_at_random();
        }
        let pause_us = world.rng.u64(..LEASE_US / if is_moving { 16 } else { 2 });
        world.run_for(pause_us);
    }
    faults.end_before(u64::MAX, &mut world);
    delays.finish(&mut world, &faults);
    if !evicts {
        world.make_room_for_moves(0..keys);
    }
    world.audit(match weather {
        Weather::Catastrophic => Promise::NothingStale,
        _ if is_full => Promise::Evicting,
        _ => Promise::Everything,
    });
    let moved =
        world.coordinator.records.layout.map.assignments().filter(|it| it.place.generation > 0);
    moved.map(|it| u64::from(it.slots.count())).sum()
}

#[test]
fn random_resizes_lose_nothing_and_show_nothing_stale() {
    let (first, count) = (setting("XORCACHE_SEED", 0), setting("XORCACHE_SEEDS", 200).div_ceil(5));
    let _logging = (count == 1).then(show_logs);
    let slots: u64 = (first..first + count).map(run).sum();
    println!("{count} seeds hold, with {slots} slots away from their first place at the end");
    assert!(count < 10 || slots > 0);
}

#[test]
fn fails_if_a_full_target_costs_an_item() {
    let cause = assert_needed(Rule::KeepRefused, (3..200).step_by(4), run);
    assert!(cause.contains("not linearizable"));
}

/// Three copies of 200 items, which expire in ten seconds, and a move whose scan has just begun.
fn scanning(seed: u64) -> (World, Assignment) {
    let mut world = started(seed, &shape("copies:3"));
    let client = world.connect(0);
    for key in 0..200 {
        world.send(client, Request { key, verb: Verb::SetExpiring(item(0, 100), 10) });
    }
    world.run_until_answered();
    world.add();
    world.run_until("slots move", |world| world.move_in("Scanning").is_some());
    let slot_move = world.move_in("Scanning").unwrap();
    (world, slot_move)
}

/// A client overwrites the keys of a move in turn, for as long as its source scans.
fn write_during_a_scan(seed: u64) {
    let (mut world, slot_move) = scanning(seed);
    let keys = (0..200).filter(|&key| slot_move.slots.contains(slot_of_key(key)));
    let client = world.connect(0);
    for (key, version) in keys.cycle().zip(1..) {
        if world.move_in("Scanning") != Some(slot_move) {
            break;
        }
        world.send(client, Request { key, verb: Verb::Set(item(version, 100)) });
        world.run_for(500);
    }
    world.audit(Promise::Everything);
}

#[test]
fn a_move_forwards_what_is_written_meanwhile() {
    // The seed sets the order of the scan, and so whether a write falls behind it.
    (0..12).for_each(write_during_a_scan);
    let without = |seed| failure_without(Rule::ForwardWrites, || write_during_a_scan(seed));
    let failure = (0..12).find_map(without);
    assert!(failure.is_some_and(|cause| cause.contains("not linearizable")));
}

/// The source has shown an item as expired. The target's clock is behind, and it has a copy.
#[test]
fn a_move_does_not_bring_back_an_expired_item() {
    let (mut world, slot_move) = scanning(1);
    let [source, _] = world.ends_of(slot_move).unwrap();
    world.run_for(2000);
    world.step_clocks([source], 10 * SECOND_US);
    let client = world.connect(source);
    (0..200).for_each(|key| _ = world.send(client, Request { key, verb: Verb::Get }));
    world.audit(Promise::Everything);
}

#[test]
fn a_move_finishes_whoever_dies_in_whichever_phase() {
    let phases = ["Beginning", "Scanning", "Sealed", "Opening", "Over"];
    let cases = phases.into_iter().flat_map(|phase| (0..3).map(move |victim| (phase, victim)));
    for (seed, (phase, victim)) in (0..).zip(cases) {
        println!(
            "seed {seed}: {} dies in {phase}",
            ["the source", "the target", "the controller"][victim]
        );
        let (mut world, mut workload) =
            (started(seed, &shape("rdp:2+2")), Workload::new(40, false));
        // The scan of a column that is nearly empty ends in the turn that it begins.
        let client = world.connect(0);
        for key in 40..200 {
            world.send(client, Request { key, verb: Verb::Set(item(1, 100)) });
        }
        world.run_until_answered();
        world.add();
        // The fewer requests come first, the less likely that a flush empties the column.
        world.run_until("a move", |world| !world.coordinator.records.layout.map.moves.is_empty());
        world.run_under(&mut workload, phase, |world| world.move_in(phase).is_some());
        let slot_move = world.move_in(phase).unwrap();
        match world.ends_of(slot_move).unwrap().get(victim) {
            Some(&machine) => world.crash(machine, false),
            None => world.depose_controller(),
        }
        let end_us = world.now_us + 4 * LEASE_US;
        world.run_under(&mut workload, "time passes", |world| world.now_us > end_us);
        // Clients need no controller to find the slots.
        world.run_until_answered();
        world.coordinator.has_controller = true;
        world.audit(Promise::Everything);
        assert_eq!(world.coordinator.records.layout.seats.len(), 5);
    }
}

#[test]
fn a_shrink_finishes_whoever_dies_in_whichever_stage() {
    let stages: [fn(&Stage) -> bool; 3] = [
        |stage| matches!(stage, Stage::Move(_)),
        |stage| matches!(stage, Stage::Close(_)),
        |stage| matches!(stage, Stage::Rehome(_)),
    ];
    let cases =
        stages.into_iter().flat_map(|stage| [Some(0), Some(1), None].map(|victim| (stage, victim)));
    for (seed, (is_due, victim)) in (0..).zip(cases) {
        println!("seed {seed}: {victim:?} dies");
        let (mut world, mut workload) =
            (started(seed, &shape("rdp:2+2")), Workload::new(40, false));
        world.add();
        world.run_until("the cluster grows", |world| world.is_healed());
        world.remove(&[0]);
        world.run_under(&mut workload, "the stage", |world| world.stage().is_some_and(is_due));
        world.run_for(LEASE_US / 8);
        match victim {
            Some(machine) => world.crash(machine, false),
            None => world.depose_controller(),
        }
        let end_us = world.now_us + 3 * LEASE_US;
        world.run_under(&mut workload, "time passes", |world| world.now_us > end_us);
        world.coordinator.has_controller = true;
        world.audit(Promise::Everything);
        assert_eq!(world.coordinator.records.layout.seats.len(), 4);
    }
}

/// The controller may read a report at any time, and counts what it says as moved.
#[test]
fn a_shard_that_moves_between_two_heartbeats_reports_its_bytes_once_settled() {
    for seed in 0..20 {
        let mut world = started(seed, &Shape { delay_us: 20, ..shape("rdp:2+2") });
        for key in 0..100 {
            assert_eq!(world.call(0, key, Verb::Set(item(1, 100))), Answer::Done);
        }
        world.add();
        let mut settled = None;
        world.run_until("a shard settles on the new node", |world| {
            let (node, report) = (world.process(4).node, world.process(4).report());
            // A prompt controller can be done before the next heartbeat.
            world.coordinator.member(node).unwrap().report = report.clone();
            world.coordinator.control(world.now_us);
            settled = report.into_iter().flat_map(|it| it.groups).find(|report| {
                let view = world.view(report.group);
                view.epoch == report.epoch && view.role(node).is_some_and(|role| role.is_whole())
            });
            settled.is_some()
        });
        assert!(settled.unwrap().converted_bytes > 0, "seed {seed}: {settled:?}");
    }
}

#[test]
fn removing_a_newcomer_that_died_for_good_ends_the_resize_at_any_point() {
    let shape = Shape { give_up_after_us: 6 * LEASE_US, ..shape("rdp:2+2") };
    for (seed, steps) in (0..).zip([1, 3, 5, 6, 7, 8, 10]) {
        println!("seed {seed}: it dies at version {steps} of the layout");
        let (mut world, mut workload) = (started(seed, &shape), Workload::new(40, false));
        (0..2).for_each(|_| world.add());
        world.run_under(&mut workload, "the step", |it| {
            it.coordinator.records.layout.version >= steps
        });
        let victim = 4 + seed as usize % 2;
        world.crash(victim, false);
        world.run_for(2 * LEASE_US);
        world.remove(&[victim, 9 - victim][..1 + usize::from(seed % 3 == 0)]);
        world.run_under(&mut workload, "the shrink", |world| world.removed.contains(&victim));
        world.audit(Promise::Everything);
    }
}

#[test]
fn dead_nodes_can_be_removed_even_if_their_columns_are_lost() {
    let shape = Shape { give_up_after_us: 6 * LEASE_US, lanes: 2, ..shape("copies:2") };
    let (mut world, mut workload) =
        (World::of_size(5, 1, &shape, |_| ()), Workload::new(40, false));
    world.run_under(&mut workload, "the cluster starts", |world| world.is_healed());
    (0..2).for_each(|machine| world.crash(machine, true));
    world.run_until("a column is lost", |world| world.view(0).vacant().count() == 1);
    world.remove(&[0, 1]);
    world.run_under(&mut workload, "the shrink", |world| world.removed.len() == 2);
    world.audit(Promise::NothingStale);
}

/// Three copies on four nodes, with one key whose move has just reached `phase`.
fn moving(phase: &str) -> (World, usize, [Machine; 2]) {
    let mut world =
        started(1, &Shape { delay_us: 20, give_up_after_us: 6 * LEASE_US, ..shape("copies:3") });
    world.add();
    world.run_until("a plan", |world| matches!(world.stage(), Some(Stage::Rehome(_))));
    let stages = &world.coordinator.records.layout.resize.as_ref().unwrap().stages;
    let Some(Stage::Move(moves)) = stages.back().cloned() else { panic!("{stages:?}") };
    let key_of = |it: &Assignment| (0..).find(|&key| it.slots.contains(slot_of_key(key)));
    let keys: Vec<usize> = moves.iter().filter_map(key_of).collect();
    keys.iter()
        .for_each(|&key| assert_eq!(world.call(0, key, Verb::Set(item(1, 100))), Answer::Done));
    world.run_until(phase, |world| world.move_in(phase).is_some());
    let slot_move = world.move_in(phase).unwrap();
    let ends = world.ends_of(slot_move).unwrap();
    (world, key_of(&slot_move).unwrap(), ends)
}

impl World {
    /// Stalls or frees all that `machine` sends to others than `except`.
    fn muzzle(&mut self, machine: Machine, except: Machine, is_on: bool) {
        (0..self.machines.len())
            .filter(|&it| it != machine && it != except)
            .for_each(|to| self.set_held(machine, to, is_on));
    }
}

/// The source dies in `phase`, and what it logs from then on is lost. A delete waits for its heir.
fn delete_after_a_takeover(phase: &str) {
    let (mut world, key, [source, target]) = moving(phase);
    world.depose_controller();
    world.muzzle(source, target, true);
    world.run_for(LEASE_US / 4);
    world.crash(source, true);
    world.muzzle(source, target, false);
    let client = world.connect(target);
    world.send(client, Request { key, verb: Verb::Delete });
    world.coordinator.has_controller = true;
    world.audit(Promise::Everything);
}

/// The copy is made and the seal is lost, so the heir tries again.
fn delete_between_attempts() {
    delete_after_a_takeover("Sealed");
}

#[test]
fn a_new_attempt_does_not_bring_back_a_deleted_item() {
    delete_between_attempts();
    let failure = failure_without(Rule::FreshAttempt, delete_between_attempts);
    assert!(failure.is_some_and(|cause| cause.contains("not linearizable")));
}

#[test]
fn the_target_opens_only_behind_a_stable_seal() {
    let failure = failure_without(Rule::StableSeal, delete_between_attempts);
    assert!(failure.is_some_and(|cause| cause.contains("not linearizable")));
}

/// The target has opened, and the heir finds only the seal.
fn delete_after_an_unlogged_open() {
    delete_after_a_takeover("Opening");
}

#[test]
fn slots_stay_sealed_while_their_target_may_have_opened() {
    delete_after_an_unlogged_open();
    let failure = failure_without(Rule::SafeUnseal, delete_after_an_unlogged_open);
    assert!(failure.is_some_and(|cause| cause.contains("not linearizable")));
}

/// A gateway hears of a move from the coordinator before the source has turned its write away.
fn write_on_both_sides_of_a_move() {
    let (mut world, key, [source, target]) = moving("Sealed");
    let gateway = (0..4).find(|&it| it != source && it != target).unwrap();
    let client = world.connect(gateway);
    world.set_held(gateway, source, true);
    world.send(client, Request { key, verb: Verb::Set(item(2, 100)) });
    let slot = slot_of_key(key);
    world.run_until("the map changes", |it| {
        it.coordinator.records.layout.map.places.get(slot).generation > 0
    });
    world.run_for(LEASE_US / 4);
    world.send(client, Request { key, verb: Verb::Set(item(3, 100)) });
    world.run_for(LEASE_US / 20);
    world.set_held(gateway, source, false);
    world.audit(Promise::Everything);
}

#[test]
fn a_connections_writes_keep_their_order_across_a_move() {
    write_on_both_sides_of_a_move();
    let failure = failure_without(Rule::Detour, write_on_both_sides_of_a_move);
    assert!(failure.is_some_and(|cause| cause.contains("not linearizable")));
}

#[test]
fn slot_moves_keep_to_the_recovery_rate() {
    const RATE: u64 = 400_000;
    let shape = Shape { quota_bytes: 512 << 10, delay_us: 20, ..shape("copies:2") };
    let mut world = World::new(1, &shape, |spec| spec.recovery_rate = NonZeroU64::new(RATE));
    world.run_until("the cluster starts", |world| world.is_healed());
    let client = world.connect(0);
    for key in 0..150 {
        world.send(client, Request { key, verb: Verb::Set(item(key as u32, 4000)) });
    }
    world.run_until_answered();
    world.add();
    world.run_until("slots move", |world| world.move_in("Scanning").is_some());
    let start_us = world.now_us;
    world.run_until("the cluster grows", |world| world.is_resized());
    let moved = world.coordinator.records.layout.resize.as_ref().unwrap().moved.slot_bytes;
    // Two nodes send.
    let rate = moved * 1_000_000 / (world.now_us - start_us) / 2;
    assert!(moved > 150_000 && (RATE / 2..RATE * 5 / 4).contains(&rate), "{moved} at {rate}");
    world.audit(Promise::Everything);
}

#[test]
fn a_cluster_of_many_pods_survives_failures_and_grows() {
    let nodes = setting("XORCACHE_NODES", 50) as usize;
    let mut world =
        World::of_size(nodes, 1, &shape("rdp:4+2"), |spec| spec.limits.quota_bytes = 64 << 10);
    world.run_until("the cluster starts", |world| world.coordinator.records.is_serving());
    let mut workload = Workload::new(60, false);
    [7, 8].into_iter().for_each(|machine| world.crash(machine, false));
    let end_us = world.now_us + 3 * LEASE_US;
    world.run_under(&mut workload, "time passes", |world| world.now_us > end_us);
    assert_eq!(world.view(6).roles.len(), 4, "their pod has not dropped them");
    [7, 8].into_iter().for_each(|machine| world.start(machine));
    world.add();
    world.audit(Promise::Everything);
    assert_eq!(world.coordinator.records.layout.seats.len(), nodes + 1);
}
