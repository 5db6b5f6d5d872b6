//! Scripts for replays and restores. They stand in for the native client and for the files.

use std::sync::mpsc;

use super::failure_without;
use crate::frame;
use crate::native::{Answer, Call, Request};
use crate::rule::Rule;
use crate::sim::caller::{Reply, Wire};
use crate::sim::history::{self, Verb};
use crate::sim::objection::require;
use crate::sim::world::{LEASE_US, Shape, World};
use crate::slots::{Slots, slot_of};
use crate::store::{Archive, Cover, Cue, Inventory, Offer, Record};

const SHAPE: Shape = Shape {
    code: "copies:2",
    spares: 0,
    lanes: 1,
    groups: Some(1),
    quota_bytes: 64 << 10,
    give_up_after_us: 6 * LEASE_US,
    delay_us: 50,
};
const YEAR_US: u64 = 365 * 86_400_000_000;

/// At the end of the clock, every write would get the same CAS token.
#[test]
fn replays_cannot_move_the_clock_of_a_column_that_was_never_restored() {
    let mut world = World::new(0, &SHAPE, |_| {});
    world.run_until("the cluster starts", |world| world.is_healed());
    let mut wire = Wire::open(0, &mut world);
    let mut ask = |key: &[u8], call| {
        wire.send(&Request::Call { key, call }, &mut world);
        world.run_for(LEASE_US);
        let Some(Reply::Answer(answer)) = wire.poll(&mut world) else { panic!("no answer") };
        answer
    };
    let at = Slots::one(slot_of(b"key"));
    let Answer::Joined { session, .. } = ask(b"", Call::Join { at, nonce: 0, logger: None }) else {
        panic!("no session")
    };
    let mut clocks = Vec::new();
    for _ in 0..3 {
        let Answer::Polled { clock, .. } = ask(b"", Call::Poll { session, at }) else {
            panic!("no clock")
        };
        ask(b"key", Call::Replay { session, timestamp: clock + YEAR_US * 3 / 4, state: None });
        clocks.push(clock);
    }
    assert!(clocks[2] < clocks[0] + 1_000_000, "{clocks:?}");
}

/// `Unavailable` would leave the client in doubt, though the call has gone nowhere.
#[test]
fn a_call_to_a_vacant_column_is_told_to_come_again() {
    let mut world = World::new(0, &Shape { spares: 1, ..SHAPE }, |_| {});
    world.run_until("the cluster starts", |world| world.is_healed());
    let mut wire = Wire::open(2, &mut world);
    [0, 1].into_iter().for_each(|machine| world.crash(machine, true));
    world.run_until("the column is given up", |world| world.view(0).owner(0).is_none());
    // Time for the view to reach the gateway. The column stays vacant for a lease.
    world.run_for(LEASE_US / 4);
    let call = Call::Join { at: Slots::one(0), nonce: 0, logger: None };
    wire.send(&Request::Call { key: b"", call }, &mut world);
    world.run_for(LEASE_US / 10);
    let reply = wire.poll(&mut world);
    assert!(matches!(reply, Some(Reply::Answer(Answer::Early))), "{reply:?}");
}

/// Takes a step of a restore, through a machine that owns no column at first.
fn tell(world: &mut World, step: Archive<'_>) -> Cue {
    let ((sender, cue), now_us) = (mpsc::channel(), world.now_us);
    let then = Box::new(move |cue| sender.send(cue).unwrap());
    world.process(1).worker(0, now_us).archive(0, step, then);
    world.run_for(4 * LEASE_US);
    cue.try_recv().expect("an answer").expect("an owner")
}

fn offer(world: &mut World, node: u32, mark: Option<u64>) -> Cue {
    offer_for(Slots::ALL, world, node, mark)
}

fn offer_for(slots: Slots, world: &mut World, node: u32, mark: Option<u64>) -> Cue {
    let covers = Vec::from_iter(mark.map(|mark| Cover { slots, mark, era: 0 }));
    let mut inventory = Vec::new();
    frame::encode(&Inventory { slots: vec![slots], covers }, &mut inventory);
    let from = Offer { node, nodes: 1, is_clean: true, ..Offer::default() };
    tell(world, Archive::Offer { from, inventory: &inventory })
}

/// Offers a file until it is asked for, sends its one key, and returns the ticket.
fn load(world: &mut World, node: u32, mark: u64, key: &[u8]) -> u64 {
    let Some(Cue::Send { ticket, .. }) = (0..2).map(|_| offer(world, node, Some(mark))).last()
    else {
        panic!("the file is not asked for")
    };
    let (mut records, chosen_cas, is_stale) = (Vec::new(), None, false);
    let record =
        Record { key, flags: 0, deadline: 0, timestamp: mark, chosen_cas, is_stale, value: b"v" };
    frame::encode(&record, &mut records);
    assert_eq!(tell(world, Archive::Load { ticket, records: &records }), Cue::Taken);
    ticket
}

fn restoring() -> World {
    let mut world = World::new(0, &Shape { give_up_after_us: 100 * LEASE_US, ..SHAPE }, |_| {});
    let workers = world.machines.iter_mut().flatten().flat_map(|it| &mut it.workers);
    workers.for_each(|worker| worker.keep_snapshots(0));
    world
}

/// Slot 0 has just moved here, and a node still takes it for another column's.
#[test]
fn an_offer_that_was_meant_for_another_column_withdraws_no_file() {
    let race = || {
        let mut world = restoring();
        let ticket = load(&mut world, 1, 100, b"key-0");
        offer_for(Slots::one(0), &mut world, 1, None);
        let loaded = Archive::Loaded { ticket, flush_at: 0, too_large: 0, loggers: &[0] };
        require(tell(&mut world, loaded) == Cue::Taken, "it has opened without the file");
    };
    race();
    assert!(failure_without(Rule::WholeOffer, race).is_some());
}

#[test]
fn a_restore_that_turns_to_a_later_file_keeps_nothing_of_the_earlier() {
    for is_takeover in [false, true] {
        let mut world = restoring();
        load(&mut world, 1, 100, b"key-0");
        if is_takeover {
            world.crash(0, true);
        } else {
            offer(&mut world, 2, Some(200));
            offer(&mut world, 1, None);
        }
        let ticket = load(&mut world, 2, 200, b"key-1");
        tell(&mut world, Archive::Loaded { ticket, flush_at: 0, too_large: 0, loggers: &[0] });
        let client = world.connect(1);
        let reads = [0, 1].map(|key| world.send(client, history::Request { key, verb: Verb::Get }));
        world.run_until_answered();
        let is_hit = |at: usize| {
            matches!(world.history.operations[at].answer, Some(history::Answer::Hit(..)))
        };
        assert_eq!(reads.map(is_hit), [false, true], "takeover: {is_takeover}");
    }
}
