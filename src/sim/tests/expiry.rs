//! An item that a client has seen gone stays gone, whatever the next clock says.

use super::failure_without;
use super::scripted::cluster;
use crate::rule::Rule;
use crate::sim::history::{Answer, Promise, Request, Verb};
use crate::sim::network::Machine;
use crate::sim::wall::SECOND_US;
use crate::sim::workload::item;
use crate::sim::world::World;

const OWNER: Machine = 0;
const SPARE: Machine = 3;

/// Three copies, with key 0 about to expire or to be flushed by the owner's clock alone.
fn doomed(is_flushed: bool) -> World {
    let mut world = cluster("copies:3", 1);
    let verb = if is_flushed {
        world.set(OWNER, 0, 1);
        Verb::DelayedFlush(5)
    } else {
        Verb::SetExpiring(item(1, 1000), 5)
    };
    assert_eq!(world.call(SPARE, 0, verb), Answer::Done);
    world.run_for(100);
    world.step_clocks([OWNER], 10 * SECOND_US);
    world
}

/// The owner is asked for the item, and dies before its followers hear any more from it.
fn ask_a_dying_owner(is_flushed: bool, gateway: Machine, verb: Verb) {
    let mut world = doomed(is_flushed);
    [1, 2].into_iter().for_each(|follower| world.set_held(OWNER, follower, true));
    let client = world.connect(gateway);
    world.send(client, Request { key: 0, verb });
    world.run_for(2000);
    world.crash(OWNER, true);
    world.network.held.clear();
    world.call(SPARE, 0, Verb::Get);
    world.audit(Promise::Everything);
}

#[test]
fn an_heir_whose_clock_is_behind_does_not_undo_a_miss() {
    for (is_flushed, gateway) in [(false, OWNER), (false, SPARE), (true, OWNER), (true, SPARE)] {
        let script = || ask_a_dying_owner(is_flushed, gateway, Verb::Get);
        script();
        let failure = failure_without(Rule::StableExpiry, script);
        let is_found = failure.is_some_and(|cause| cause.contains("not linearizable"));
        assert!(is_found, "flushed: {is_flushed}, through {gateway}");
    }
}

#[test]
fn nor_does_it_undo_what_a_write_found() {
    for is_flushed in [false, true] {
        let verbs = [Verb::Add(item(2, 10)), Verb::Touch(0), Verb::GetAndTouch(0), Verb::Delete];
        verbs.into_iter().for_each(|verb| ask_a_dying_owner(is_flushed, SPARE, verb));
    }
}

#[test]
fn a_clock_that_steps_back_does_not_undo_a_miss() {
    for (is_flushed, gateway) in [(false, OWNER), (false, SPARE), (true, OWNER), (true, SPARE)] {
        let mut world = doomed(is_flushed);
        assert_eq!(world.call(gateway, 0, Verb::Get), Answer::Missing);
        world.step_clocks([OWNER], -10 * SECOND_US);
        assert_eq!(world.call(gateway, 0, Verb::Get), Answer::Missing);
        world.audit(Promise::Everything);
    }
}

/// The followers never answer, so a read that waited for them would never return.
#[test]
fn other_reads_do_not_wait_for_an_expiry() {
    let mut world = cluster("copies:3", 1);
    world.set(OWNER, 1, 1);
    assert_eq!(world.call(OWNER, 0, Verb::SetExpiring(item(2, 1000), 5)), Answer::Done);
    world.step_clocks([OWNER], 10 * SECOND_US);
    [1, 2].into_iter().for_each(|follower| world.set_held(OWNER, follower, true));
    world.coordinator.has_controller = false;
    let client = world.connect(OWNER);
    let expired = world.send(client, Request { key: 0, verb: Verb::Get });
    world.run_for(1000);
    for gateway in [OWNER, SPARE] {
        assert!(matches!(world.call(gateway, 1, Verb::Get), Answer::Hit(..)));
        assert_eq!(world.call(gateway, 2, Verb::Get), Answer::Missing);
    }
    assert_eq!(world.history.operations[expired].answer, None);
}
