//! Races that need an exact schedule. Each script must pass, and fail without its rule.
//!
//! There is one group, so machine i starts with column i.

use super::failure_without;
use crate::cluster::ColumnId;
use crate::code::plan::Strategy;
use crate::group::Shard;
use crate::rule::Rule;
use crate::sim::client::slot_of_key;
use crate::sim::coordinator::SlowController;
use crate::sim::faults::links_between;
use crate::sim::history::{Answer, Promise, Request, Verb};
use crate::sim::network::Machine;
use crate::sim::objection::require;
use crate::sim::workload::item;
use crate::sim::world::{LEASE_US, Shape, World};

const GIVE_UP_AFTER_US: u64 = 10 * LEASE_US;
/// Enough for a few round trips, and far less than a lease.
const MOMENT_US: u64 = 2000;

pub(super) fn cluster(code: &'static str, spares: usize) -> World {
    let shape = Shape {
        code,
        spares,
        lanes: 1,
        groups: Some(1),
        quota_bytes: 256 << 10,
        give_up_after_us: GIVE_UP_AFTER_US,
        delay_us: 20,
    };
    // A script has to know who sends to whom.
    let mut world = World::new(1, &shape, |spec| spec.recovery_plan = Strategy::Direct);
    world.run_until("the cluster starts", |world| world.is_healed());
    world
}

impl World {
    /// The first key that belongs to `column`.
    pub(super) fn key_in(&self, column: u8) -> usize {
        let map = self.coordinator.records.layout.map.clone();
        let is_there =
            |key: &usize| map.column_of(slot_of_key(*key)) == ColumnId { group: 0, column };
        (0..).find(is_there).unwrap()
    }

    /// Sends a request through `gateway` on a new connection.
    fn begin(&mut self, gateway: Machine, key: usize, verb: Verb) -> usize {
        let client = self.connect(gateway);
        self.send(client, Request { key, verb })
    }

    fn answer_to(&self, operation: usize) -> Option<Answer> {
        self.history.operations[operation].answer.clone()
    }

    #[track_caller]
    pub(super) fn call(&mut self, gateway: Machine, key: usize, verb: Verb) -> Answer {
        let operation = self.begin(gateway, key, verb);
        self.run_until("the request is answered", |world| world.answer_to(operation).is_some());
        self.answer_to(operation).unwrap()
    }

    #[track_caller]
    pub(super) fn set(&mut self, gateway: Machine, key: usize, version: u32) {
        assert_eq!(self.call(gateway, key, Verb::Set(item(version, 1000))), Answer::Done);
    }

    /// Cuts `side` off from the other machines and from the coordinator, or joins it again.
    fn set_partition(&mut self, side: &[Machine], is_cut: bool) {
        self.cut_off(side, &Vec::from_iter(0..self.machines.len()), is_cut);
    }

    /// Parts `side` from the rest of `all`, and from the coordinator.
    fn cut_off(&mut self, side: &[Machine], all: &[Machine], is_cut: bool) {
        for (from, to) in links_between(side, all) {
            self.set_held(from, to, is_cut);
        }
        self.coordinator.cut_off = side.iter().copied().filter(|_| is_cut).collect();
    }

    fn shard(&mut self, machine: Machine) -> &Shard {
        self.process(machine).workers[0].shard(0).unwrap()
    }

    fn sent_for_recovery(&mut self, machine: Machine) -> u64 {
        self.process(machine).workers[0].counters().recovery_bytes_sent
    }

    fn has_adopted_latest(&mut self, machine: Machine) -> bool {
        let report = self.process(machine).report().unwrap();
        report.groups[0].epoch == self.view(0).epoch
    }
}

#[track_caller]
fn shows_need_of(rule: Rule, symptom: &str, script: fn()) {
    script();
    let failure = failure_without(rule, script).expect("the script passes without the rule");
    assert!(failure.contains(symptom), "it fails for another reason: {failure}");
}

/// A helper's part is delayed past the end of its epoch, and another owner writes in the run.
#[test]
fn a_part_from_an_old_epoch_is_not_installed() {
    shows_need_of(Rule::StaleJob, "the value is lost", || {
        let (mut world, substitute, slow, writer) = (cluster("rdp:4+2", 0), 4, 1, 2);
        let keys = [0, 1, 2, 3].map(|column| world.key_in(column));
        keys.iter().zip(1..).for_each(|(&key, version)| world.set(3, key, version));

        world.crash(0, true);
        world.run_until("a part is on its way", |world| world.sent_for_recovery(slow) > 0);
        world.set_held(slow, substitute, true);
        world.run_for(MOMENT_US);
        world.crash(5, true);
        world.begin(3, keys[writer], Verb::Set(item(9, 1000)));
        world.run_for(LEASE_US / 2);
        world.set_held(slow, substitute, false);
        let read = world.call(3, keys[0], Verb::Get);
        require(matches!(read, Answer::Hit(seen, _) if seen == item(1, 1000)), "the value is lost");
        world.audit(Promise::Everything);
    });
}

/// One follower keeps the old owner's update 2 because `Resume` never reaches it. If the new owner
/// went on without it, another would get a different update 2, and the next minimum keep both.
#[test]
fn no_update_leaves_before_all_have_resumed() {
    shows_need_of(Rule::AllResume, "the copies differ", || {
        let (mut world, heir, next_heir, deaf) = (cluster("copies:4", 0), 1, 2, 3);
        world.set(0, 0, 1);
        world.set_held(0, heir, true);
        world.set_held(0, next_heir, true);
        world.begin(0, 0, Verb::Set(item(2, 1000)));
        world.run_for(MOMENT_US);
        world.crash(0, true);

        // The heir has its answers to `Sync` long before it has waited out its grant.
        world.run_until("the takeover begins", |world| {
            world.view(0).epoch == 2 && world.has_adopted_latest(heir)
        });
        world.run_for(MOMENT_US);
        world.set_held(heir, deaf, true);
        world.run_for(LEASE_US * 3 / 4);
        world.begin(heir, 0, Verb::Set(item(3, 1000)));
        world.run_for(LEASE_US / 4);
        // The heartbeat that earns the heir its lease travels just ahead of `Resume`.
        let before_us = world.shard(deaf).granted_until_us(0);
        while world.shard(deaf).granted_until_us(0) == before_us {
            assert!(world.trickle(heir, deaf), "no heartbeat came");
        }
        world.run_for(MOMENT_US);
        world.crash(heir, true);
        world.network.held.clear();
        world.run_for(2 * LEASE_US);
        let [one, other] = [next_heir, deaf].map(|machine| world.shard(machine).inspect().0);
        require(one == other, "the copies differ");
        world.audit(Promise::Everything);
    });
}

/// The heir has an update that the other follower lacks, and nobody is left to send it again.
#[test]
fn a_new_owner_keeps_only_what_every_follower_has() {
    shows_need_of(Rule::MinimumXid, "the logs have diverged", || {
        let (mut world, heir, deaf) = (cluster("copies:3", 0), 1, 2);
        world.set(0, 0, 1);
        world.set_held(0, deaf, true);
        world.begin(0, 0, Verb::Set(item(2, 1000)));
        world.run_for(MOMENT_US);
        world.crash(0, true);
        world.network.held.clear();
        world.begin(heir, 0, Verb::Get);
        world.run_for(2 * LEASE_US);
        require(world.counters().peer_errors == 0, "the logs have diverged");
        world.audit(Promise::Everything);
    });
}

/// The owner is cut off and declared dead at once, while its lease is still good.
#[test]
fn a_new_owner_waits_out_its_grants() {
    shows_need_of(Rule::WaitOut, "not linearizable", || {
        let mut world = cluster("rdp:2+2", 0);
        let key = world.key_in(0);
        world.set(1, key, 1);
        world.set_partition(&[0], true);
        let node = world.process(0).node;
        world.coordinator.member(node).unwrap().exited = true;
        world.set(1, key, 2);
        world.begin(0, key, Verb::Get);
        world.run_for(MOMENT_US);
        world.crash(0, true);
        world.set_partition(&[0], false);
        world.audit(Promise::Everything);
    });
}

/// An owner and its followers are cut off together, keep granting each other leases, and are
/// given up. The column then starts again elsewhere.
#[test]
fn a_given_up_minority_stops_before_its_column_restarts() {
    shows_need_of(Rule::Fence, "not linearizable", || {
        let (mut world, minority) = (cluster("rdp:4+2", 3), [0, 4, 5]);
        let key = world.key_in(0);
        world.set(1, key, 1);
        world.set_partition(&minority, true);
        world.run_until("the column is given up", |world| world.view(0).owner(0).is_none());
        assert_eq!(world.call(1, key, Verb::Get), Answer::Missing);
        assert_eq!(world.call(1, key, Verb::Delete), Answer::Error);
        world.run_until("it has a new host", |world| world.view(0).owner(0).is_some());
        world.run_for(LEASE_US);
        world.set(1, key, 2);
        world.begin(0, key, Verb::Get);
        world.run_for(LEASE_US);
        world.set_partition(&minority, false);
        world.audit(Promise::NothingStale);
    });
}

#[test]
fn a_forwarded_increment_whose_reply_was_lost_counts_once() {
    shows_need_of(Rule::Once, "not linearizable", || {
        let (mut world, gateway) = (cluster("rdp:2+2", 0), 1);
        let key = world.key_in(0);
        let zero = crate::sim::history::Item { flags: 0, value: b"0"[..].into() };
        world.call(gateway, key, Verb::Set(zero));
        world.set_held(0, gateway, true);
        world.begin(gateway, key, Verb::Increment);
        world.run_for(MOMENT_US);
        world.crash(0, true);
        world.network.held.clear();
        world.audit(Promise::Everything);
    });
}

/// The `add` fails, changing nothing, and is lost with its owner. Run again, it succeeds.
#[test]
fn a_read_does_not_pass_its_connections_failed_write() {
    let (mut world, gateway) = (cluster("copies:3", 1), 3);
    world.set(gateway, 0, 1);
    [1, 2].into_iter().for_each(|follower| world.set_held(0, follower, true));
    let client = world.connect(gateway);
    world.send(client, Request { key: 0, verb: Verb::Add(item(2, 1000)) });
    world.send(client, Request { key: 0, verb: Verb::Get });
    world.run_for(MOMENT_US);
    world.crash(0, true);
    world.network.held.clear();
    // The gateway must not resend before the delete is in.
    world.set_paused(gateway, true);
    world.begin(1, 0, Verb::Delete);
    world.run_for(LEASE_US / 2);
    world.set_paused(gateway, false);
    world.audit(Promise::Everything);
}

/// The last survivor hears its whole group, which is itself, while the others start afresh.
#[test]
fn a_lone_survivor_stops_before_its_column_restarts() {
    shows_need_of(Rule::Fence, "not linearizable", || {
        let mut world = cluster("rdp:2+2", 1);
        let key = world.key_in(0);
        world.set(0, key, 1);
        (1..5).for_each(|machine| world.crash(machine, true));
        world.run_until("it is given up", |world| {
            world.view(0).epoch > 1 && world.has_adopted_latest(0)
        });
        world.set_partition(&[0], true);
        world.run_for(LEASE_US);
        (1..4).for_each(|machine| world.start(machine));
        world.run_until("its column is lost", |world| world.view(0).losses[0] == 1);
        world.start(4);
        world.run_until("it has a new host", |world| world.view(0).owner(0).is_some());
        world.run_for(LEASE_US);
        world.set(1, key, 2);
        world.begin(0, key, Verb::Get);
        world.run_for(LEASE_US);
        world.set_partition(&[0], false);
        world.audit(Promise::NothingStale);
    });
}

#[test]
fn beyond_m_failures_surviving_owners_keep_their_items() {
    let mut world = cluster("rdp:4+2", 0);
    let keys = [0, 1, 2, 3].map(|column| world.key_in(column));
    keys.iter().zip(1..).for_each(|(&key, version)| world.set(3, key, version));
    [0, 1, 5].into_iter().for_each(|machine| world.crash(machine, false));
    let hits = |world: &mut World| keys.map(|key| world.call(3, key, Verb::Get) != Answer::Missing);
    world.run_until("the group is given up", |world| world.view(0).vacant().count() == 2);
    assert!(world.now_us > GIVE_UP_AFTER_US, "the silent were not waited for");
    assert_eq!(hits(&mut world), [false, false, true, true]);
    world.audit(Promise::NothingStale);
    assert_eq!(hits(&mut world), [false, false, true, true]);
    assert_eq!(world.view(0).tolerates(), 2);
}

#[test]
fn a_healthy_cluster_serves_without_its_coordinator() {
    let mut world = cluster("rdp:4+2", 0);
    world.coordinator.cut_off.extend(0..6);
    for version in 0..3 * GIVE_UP_AFTER_US / LEASE_US {
        world.set(1, version as usize % 8, version as u32);
        world.run_for(LEASE_US);
    }
    world.coordinator.cut_off.clear();
    world.audit(Promise::Everything);
    assert_eq!(world.view(0).epoch, 1);
}

#[test]
fn a_node_cut_off_from_the_coordinator_learns_views_from_its_peers() {
    let (mut world, gateway) = (cluster("rdp:4+2", 1), 6);
    let key = world.key_in(0);
    world.coordinator.cut_off.extend([gateway, 4]);
    world.crash(0, false);
    world.set(gateway, key, 1);
    world.coordinator.cut_off.clear();
    world.audit(Promise::Everything);
}

#[test]
fn a_leaving_owner_hands_over_without_a_lease_of_waiting() {
    let mut world = cluster("rdp:4+2", 0);
    let key = world.key_in(0);
    world.set(1, key, 1);
    world.process(0).is_leaving = true;
    world.run_until("the takeover begins", |world| {
        world.view(0).epoch == 2 && world.has_adopted_latest(1)
    });
    let start_us = world.now_us;
    world.set(1, key, 2);
    assert!(world.now_us - start_us < LEASE_US / 4);
    world.crash(0, false);
    world.audit(Promise::Everything);
}

#[test]
fn a_drain_never_lowers_redundancy() {
    for drained in [0, 5] {
        let mut world = cluster("rdp:4+2", 1);
        (0..16).for_each(|key| world.set(1, key, key as u32));
        world.process(drained).is_draining = true;
        let node = world.process(drained).node;
        world.run_until("the node is empty", |world| {
            assert_eq!(world.view(0).tolerates(), 2);
            !world.coordinator.records.has_shards(node)
        });
        world.audit(Promise::Everything);
    }
}

/// The controller decides to drop a node, and is slow to commit. Meanwhile the node is back.
#[test]
fn a_slow_controller_drops_no_node_that_is_heard_again() {
    shows_need_of(Rule::CurrentReports, "was dropped", || {
        let mut world = cluster("rdp:4+2", 0);
        world.coordinator.has_controller = false;
        world.set_paused(0, true);
        world.run_for(2 * LEASE_US);
        world.coordinator.slow_controller = Some(SlowController::new(4 * LEASE_US));
        world.run_for(LEASE_US / 2);
        world.set_paused(0, false);
        world.run_for(8 * LEASE_US);
        require(world.view(0).epoch == 1, "a node that is heard again was dropped");
    });
}

/// It has no group to miss it, and the one name that could vouch for it is taken.
#[test]
fn the_last_shard_of_a_group_stops_before_its_twin_serves() {
    shows_need_of(Rule::Fence, "not linearizable", || {
        let mut world = cluster("copies:2", 0);
        world.crash(1, true);
        world.set(0, 0, 1);
        world.coordinator.cut_off.insert(0);
        let guest = world.reserve_guest();
        world.start_twin(guest, 0);
        let twin = world.process(guest).node;
        world.run_until("the twin has the column", |world| world.view(0).owner(0) == Some(twin));
        world.run_for(LEASE_US);
        world.set(guest, 0, 2);
        world.begin(0, 0, Verb::Get);
        world.run_for(LEASE_US);
        world.coordinator.cut_off.clear();
        world.crash(0, false);
        world.release_guest(guest);
        world.audit(Promise::NothingStale);
    });
}

/// One node loses its peers, and they lose only the coordinator. Its word is all that arrives.
#[test]
fn an_isolated_node_cannot_have_its_group_given_up() {
    shows_need_of(Rule::SpareUnheard, "was given up", || {
        let mut world = cluster("rdp:4+2", 0);
        (0..8).for_each(|key| world.set(1, key, key as u32));
        world.set_partition(&[1, 2, 3, 4, 5], true);
        world.run_for(2 * GIVE_UP_AFTER_US);
        require(world.view(0).losses == [0; 4], "an intact column was given up");
        world.set_partition(&[1, 2, 3, 4, 5], false);
        world.audit(Promise::Everything);
    });
}

/// Three nodes lose the coordinator and their links to a fourth. Its word is all against them.
#[test]
fn a_group_is_not_given_up_while_enough_shards_hear_each_other() {
    shows_need_of(Rule::KeepClique, "was given up", || {
        let mut world = cluster("rdp:4+2", 0);
        (0..8).for_each(|key| world.set(1, key, key as u32));
        world.cut_off(&[1, 2, 3], &[0], true);
        world.run_for(2 * GIVE_UP_AFTER_US);
        require(world.view(0).losses == [0; 4], "a column was given up");
        world.cut_off(&[1, 2, 3], &[0], false);
        world.audit(Promise::Everything);
    });
}
