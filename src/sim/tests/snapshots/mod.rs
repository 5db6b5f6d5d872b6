//! Clusters that keep snapshots, and are stopped or lose power again and again under load.
//!
//! There is one run for every five seeds of `XORCACHE_SEEDS`. `XORCACHE_SEED=N XORCACHE_SEEDS=1`
//! replays one, with the nodes' logs.

mod writers;

use std::mem;
use std::num::NonZeroU64;
use std::path::PathBuf;

use self::writers::{Expected, Writers};
use super::{assert_needed, failure_without, setting, show_logs};
use crate::native::{Answer, Call, Request};
use crate::rule::Rule;
use crate::sim::caller::{Reply, Wire};
use crate::sim::client::slot_of_key;
use crate::sim::disk::File;
use crate::sim::network::Machine;
use crate::sim::objection::{object, require};
use crate::sim::site::Site;
use crate::sim::wall::SECOND_US;
use crate::sim::world::{LEASE_US, Shape, World};
use crate::slots::{SLOTS, Slots, slot_of};

const CODES: [&str; 6] = ["rdp:4+2", "rdp:2+2", "rdp:2+2", "copies:2", "copies:3", "rs:3+1"];
const ROUNDS: usize = 4;

/// What a run did, to show that it did something.
#[derive(Debug, Default, PartialEq)]
struct Tally {
    writes: usize,
    clean_stops: usize,
    stops_after_faults: usize,
    power_cuts: usize,
    orders: usize,
    /// Restores that lost keys with their files, and said so.
    incomplete: usize,
}

/// What befalls the cluster shortly before it ends.
#[derive(Clone, Copy, Debug)]
enum Trouble {
    None,
    /// A node hands over, exits, and is started again.
    Restart(Machine),
    Growth,
    /// A node crashes, and is started again.
    Crash(Machine),
    /// A node crashes, and stays down.
    Death(Machine),
    Pause(Machine),
}

struct Run {
    site: Site,
    writers: Writers,
    may_grow: bool,
    /// What is to happen, and when.
    plan: Vec<(u64, Step)>,
    /// Files that the last restore had to do without.
    withheld: Vec<(Machine, PathBuf, File)>,
    tally: Tally,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Signal { machine: Machine, hands_over: bool },
    CutOff(Machine),
    Resume(Machine),
}

fn run(seed: u64) -> Tally {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (lanes, groups) = [(1, Some(1)), (1, Some(1)), (2, Some(2)), (1, None)][rng.usize(..4)];
    let shape = Shape {
        code: CODES[rng.usize(..CODES.len())],
        spares: [0, 0, 1, 2][seed as usize % 4],
        lanes,
        groups,
        quota_bytes: 192 << 10,
        give_up_after_us: 12 * LEASE_US,
        delay_us: [50, 300, 1000][rng.usize(..3)],
    };
    let rate = NonZeroU64::new(4 << 20).filter(|_| rng.bool());
    println!("seed {seed}: {shape:?} at {rate:?}");
    let world = World::new(seed, &shape, |spec| spec.recovery_rate = rate);
    let mut run = Run::start(world, LEASE_US * [3, 1000][rng.usize(..2)]);
    // A cluster with a fixed number of groups may have nothing to give a new node.
    (run.site.sees_exits, run.may_grow) = (rng.u8(..3) == 0, groups.is_none());
    (0..ROUNDS).for_each(|_| run.round());
    let counters = run.site.world.counters();
    assert_eq!((counters.peer_errors, counters.evictions, counters.crc_failures), (0, 0, 0));
    Tally { writes: run.writers.acknowledged, ..run.tally }
}

impl Run {
    fn start(world: World, interval_us: u64) -> Run {
        let mut site = Site::new(world, interval_us);
        site.run_until("the cluster starts", |site| site.world.is_healed());
        let (plan, withheld, tally) = Default::default();
        Run { site, writers: Writers::new(), may_grow: false, plan, withheld, tally }
    }

    fn rng(&mut self) -> &mut fastrand::Rng {
        &mut self.site.world.rng
    }

    fn any_machine(&mut self) -> Machine {
        let machines = self.site.machines();
        self.rng().usize(machines)
    }

    fn round(&mut self) {
        self.writers.only_delete = false;
        if self.rng().bool() {
            self.push_clock();
        }
        self.step_a_clock();
        self.serve_up_to(4 * LEASE_US);
        if self.rng().bool() {
            self.order_snapshot();
        }
        self.writers.only_delete = self.rng().u8(..3) == 0;
        self.step_a_clock();
        let trouble = self.start_trouble();
        let most_us = [LEASE_US / 4, 2 * LEASE_US, 6 * LEASE_US][self.rng().usize(..3)];
        self.serve_up_to(most_us);
        let expected = if self.rng().u8(..4) == 0 { self.cut_power() } else { self.stop(trouble) };
        let lacks_files = self.rng().u8(..4) == 0;
        self.restart(expected, lacks_files);
    }

    /// Takes the planned steps and lets the clients write, until `is_done`.
    #[track_caller]
    fn serve_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Site) -> bool) {
        let Run { site, writers, plan, .. } = self;
        site.run_until(what, |site| {
            let now_us = site.world.now_us;
            for (_, step) in plan.extract_if(.., |it| it.0 <= now_us) {
                tracing::info!(now_us, "{step:?}");
                match step {
                    Step::Signal { machine, hands_over } => {
                        site.thread(machine).into_iter().for_each(|it| it.signal(hands_over));
                    }
                    Step::CutOff(machine) => _ = site.world.coordinator.cut_off.insert(machine),
                    Step::Resume(machine) => site.world.set_paused(machine, false),
                }
            }
            writers.feed(&mut site.world);
            is_done(site)
        });
    }

    fn serve_up_to(&mut self, most_us: u64) {
        let end_us = self.site.world.now_us + self.rng().u64(..most_us);
        self.serve_until("time passes", |site| site.world.now_us > end_us);
    }

    fn plan_within(&mut self, most_us: u64, step: Step) {
        let at_us = self.site.world.now_us + self.rng().u64(..=most_us);
        self.plan.push((at_us, step));
    }

    fn step_a_clock(&mut self) {
        let (machine, by_us) = (self.any_machine(), self.rng().i64(-3 * SECOND_US..3 * SECOND_US));
        self.site.world.step_clocks([machine], by_us);
    }

    /// Sets a column's clock ahead of every wall clock, as a client's replay may after a restore.
    fn push_clock(&mut self) {
        let slot = slot_of_key(self.rng().usize(..4));
        let key = (0u32..).map(|n| format!("push-{n}")).find(|it| slot_of(it.as_bytes()) == slot);
        let (key, at) = (key.expect("keys fill every slot"), Slots::one(slot));
        let mut wire = Wire::open(0, &mut self.site.world);
        let mut ask = |key: &[u8], call| {
            wire.send(&Request::Call { key, call }, &mut self.site.world);
            let mut reply = None;
            self.site.run_until("the call is answered", |site| {
                reply = wire.poll(&mut site.world);
                reply.is_some()
            });
            let Some(Reply::Answer(answer)) = reply else { panic!("{reply:?}") };
            answer
        };
        let Answer::Joined { session, .. } = ask(b"", Call::Join { at, nonce: 0, logger: None })
        else {
            panic!("no session")
        };
        let Answer::Polled { clock, .. } = ask(b"", Call::Poll { session, at }) else {
            panic!("no clock")
        };
        ask(key.as_bytes(), Call::Replay { session, timestamp: clock + 60_000_000, state: None });
    }

    /// As `xorcache snapshot` does.
    fn order_snapshot(&mut self) {
        let machine = self.any_machine();
        let archivist = self.site.thread(machine).expect("every node runs").archivist.clone();
        self.writers.note_order();
        archivist.start_order();
        self.serve_until("the snapshot", |_| archivist.order().saved_slots == SLOTS);
        self.writers.note_order_done();
        self.tally.orders += 1;
    }

    fn start_trouble(&mut self) -> Trouble {
        let machine = self.any_machine();
        let trouble = match self.rng().u8(..10) {
            0..3 => Trouble::Restart(machine),
            3 => Trouble::Crash(machine),
            9 => Trouble::Death(machine),
            6..9 if mem::take(&mut self.may_grow) => Trouble::Growth,
            4 | 5 => Trouble::Pause(machine),
            _ => Trouble::None,
        };
        tracing::info!(self.site.world.now_us, "{trouble:?}");
        match trouble {
            Trouble::None => {}
            Trouble::Restart(machine) => {
                self.plan_within(0, Step::Signal { machine, hands_over: true });
                self.serve_until("the node exits", |site| !site.is_running(machine));
                self.site.world.start(machine);
            }
            Trouble::Growth => {
                self.site.world.add();
                let is_moving = |site: &mut Site| {
                    let map = &site.world.coordinator.records.layout.map;
                    map.assignments().any(|it| map.move_from(it.place.id).is_some())
                };
                self.serve_until("slots begin to move", is_moving);
            }
            Trouble::Crash(machine) => {
                self.site.crash(machine);
                self.serve_up_to(2 * LEASE_US);
                self.site.world.start(machine);
            }
            Trouble::Death(machine) => {
                self.site.crash(machine);
                self.site.failures.push(format!("node {machine} has crashed"));
            }
            Trouble::Pause(machine) => {
                self.site.world.set_paused(machine, true);
                self.plan_within(8 * LEASE_US, Step::Resume(machine));
            }
        }
        self.site.step();
        trouble
    }

    fn cut_power(&mut self) -> Expected {
        tracing::info!(self.site.world.now_us, "the power fails");
        self.site.machines().for_each(|machine| self.site.crash(machine));
        self.tally.power_cuts += 1;
        Expected::AsSaved
    }

    /// Signals every node, at once or one by one, while the coordinator hears some late or never.
    fn stop(&mut self, trouble: Trouble) -> Expected {
        let spread_us = [0, LEASE_US, 4 * LEASE_US, 16 * LEASE_US][self.rng().usize(..4)];
        let (hand_overs, outages) = (self.rng().u8(..=2), self.rng().u8(..=2));
        for machine in self.site.machines() {
            let hands_over = self.rng().u8(..2) < hand_overs;
            self.plan_within(spread_us, Step::Signal { machine, hands_over });
            self.site.lags[machine] = [5, 5, 50, 500][self.rng().usize(..4)];
            if self.rng().u8(..4) < outages {
                self.plan_within(spread_us, Step::CutOff(machine));
            }
        }
        self.serve_until("every node exits", |site| !site.machines().any(|at| site.is_running(at)));
        let has_failed =
            matches!(trouble, Trouble::Crash(_) | Trouble::Death(_) | Trouble::Pause(_));
        self.tally.stops_after_faults += usize::from(has_failed);
        if has_failed && !self.site.failures.is_empty() {
            return Expected::AsSaved;
        }
        self.tally.clean_stops += 1;
        Expected::Everything
    }

    fn restart(&mut self, expected: Expected, lacks_files: bool) {
        let failures = mem::take(&mut self.site.failures);
        println!("{expected:?} is expected, after {failures:?}");
        self.plan.clear();
        self.site.lags.clear();
        self.site.world.coordinator.cut_off.clear();
        self.writers.hang_up(&self.site.world);
        for (machine, path, file) in self.withheld.drain(..) {
            self.site.disks[machine].put_back(path, file);
        }
        if lacks_files {
            self.withhold_files();
        }
        let incomplete = |site: &Site| {
            let counters = site.world.counters();
            counters.restores_incomplete + counters.restore_empty_slots
        };
        let before = incomplete(&self.site);
        self.site.machines().for_each(|machine| self.site.world.start(machine));
        self.site.run_until("the cluster heals", |site| site.world.is_healed());
        match self.writers.read_back(&mut self.site, expected) {
            Ok(()) => {}
            Err(loss) if self.withheld.is_empty() => {
                object(format!("{loss}; {expected:?} was expected, after {failures:?}"))
            }
            Err(loss) => {
                require(incomplete(&self.site) > before, format!("{loss}, and no metric tells"));
                self.tally.incomplete += 1;
            }
        }
        if !self.withheld.is_empty() {
            self.writers.doubt_files();
        }
    }

    /// Takes away one node's directory, or its snapshots, until the next restart.
    fn withhold_files(&mut self) {
        let (machine, takes_all) = (self.any_machine(), self.rng().bool());
        let is_snapshot = |path: &std::path::Path| path.extension() == Some("snapshot".as_ref());
        let taken = self.site.disks[machine].take(|path| takes_all || is_snapshot(path));
        tracing::info!(machine, takes_all, "{} files are withheld", taken.len());
        self.withheld.extend(taken.into_iter().map(|(path, file)| (machine, path, file)));
    }
}

#[test]
fn random_stops_lose_nothing_and_restores_bring_back_nothing_superseded() {
    let (first, count) = (setting("XORCACHE_SEED", 0), setting("XORCACHE_SEEDS", 200).div_ceil(5));
    let _logging = (count == 1).then(show_logs);
    let runs: Vec<Tally> = (first..first + count).map(run).collect();
    let total = |figure: fn(&Tally) -> usize| runs.iter().map(figure).sum::<usize>();
    let totals = [
        ("writes", total(|run| run.writes)),
        ("clean stops", total(|run| run.clean_stops)),
        ("stops after a fault", total(|run| run.stops_after_faults)),
        ("power cuts", total(|run| run.power_cuts)),
        ("snapshots ordered", total(|run| run.orders)),
        ("losses with missing files", total(|run| run.incomplete)),
    ];
    println!("{count} seeds hold: {totals:?}");
    assert!(count < 40 || totals.iter().all(|&(_, total)| total > 0));
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(7), run(7));
}

/// A cluster of one group that has served for a while, and whose reports are never late.
fn scripted(code: &'static str, spares: usize) -> Run {
    let shape = Shape {
        code,
        spares,
        lanes: 1,
        groups: Some(1),
        quota_bytes: 192 << 10,
        give_up_after_us: 12 * LEASE_US,
        delay_us: 50,
    };
    let mut run = Run::start(World::new(0, &shape, |_| {}), 1000 * LEASE_US);
    run.site.lags.fill(1);
    let end_us = run.site.world.now_us + 8 * LEASE_US;
    run.serve_until("time passes", |site| site.world.now_us > end_us);
    run
}

/// Halts each machine after its delay, and expects a restart to bring everything back.
fn halt_after(mut run: Run, delays_us: &[u64]) {
    for (machine, delay_us) in delays_us.iter().enumerate() {
        let step = Step::Signal { machine, hands_over: false };
        run.plan.push((run.site.world.now_us + delay_us, step));
    }
    run.serve_until("every node exits", |site| !site.machines().any(|at| site.is_running(at)));
    run.restart(Expected::Everything, false);
}

/// The seated nodes halt, and the spares run on for long enough to be given their seats.
fn spares_outlast_the_cluster(cut_off: &[Machine]) {
    let mut run = scripted("copies:2", 2);
    run.site.world.coordinator.cut_off.extend(cut_off);
    run.site.sees_exits = true;
    // Later writes would hide the loss of the earlier ones.
    run.writers.only_slots = Some(Slots::one(slot_of_key(0)));
    halt_after(run, &[0, 0, 30 * LEASE_US, 30 * LEASE_US]);
}

/// The first owner's column is given to a substitute, while two of those that it needs for the
/// rebuild have halted and are not missed yet.
fn helpers_halt_after_the_owner(delay_us: u64) {
    let mut run = scripted("rdp:4+2", 0);
    let map = &run.site.world.coordinator.records.layout.map;
    run.writers.only_slots =
        map.assignments().find(|it| it.place.id.column == 0).map(|it| it.slots);
    run.writers.only_delete = true;
    let late_us = 8 * LEASE_US;
    halt_after(run, &[0, delay_us, delay_us, late_us, late_us, late_us]);
}

#[test]
fn a_substitute_acknowledges_nothing_that_it_cannot_save() {
    let race =
        || (2..=4).for_each(|quarters| helpers_halt_after_the_owner(LEASE_US * quarters / 4));
    race();
    assert!(failure_without(Rule::HelpersStay, race).is_some());
}

#[test]
fn a_stop_just_after_a_crash_saves_the_dead_nodes_column() {
    let race = || {
        let mut run = scripted("rdp:4+2", 0);
        run.site.crash(0);
        halt_after(run, &[LEASE_US / 10; 6]);
    };
    race();
    assert!(failure_without(Rule::AwaitFailover, race).is_some());
}

#[test]
fn a_restore_waits_for_an_owner_that_has_halted() {
    spares_outlast_the_cluster(&[]);
    assert!(failure_without(Rule::AwaitHalted, || spares_outlast_the_cluster(&[])).is_some());
}

#[test]
fn a_restore_waits_for_a_halted_owner_that_could_not_report() {
    spares_outlast_the_cluster(&[0, 1]);
    assert!(failure_without(Rule::AnnounceHalt, || spares_outlast_the_cluster(&[0, 1])).is_some());
}

#[test]
fn fails_if_a_former_owner_lets_go_at_once() {
    assert_needed(Rule::KeepUntilInCharge, 0..400, run);
}

#[test]
fn fails_if_a_former_owners_snapshot_can_outrank_its_heirs() {
    assert_needed(Rule::OutrankPredecessor, 0..400, run);
}

#[test]
fn fails_without_eras() {
    assert_needed(Rule::NewEra, 0..400, run);
}

#[test]
fn fails_if_only_snapshots_keep_the_era() {
    assert_needed(Rule::KeepEra, 0..400, run);
}
