//! Random faults, each undone after a while, within a budget that says what must survive them.

use std::collections::BTreeSet;

use super::coordinator::SlowController;
use super::network::Machine;
use super::objection::require;
use super::world::{LEASE_US, World};
use crate::cluster::{Controller, Node, View};

/// How bad things may get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    /// Any fault, as long as the views say that the cluster tolerates it.
    Tolerable,
    /// Any number of false suspicions, and no crash.
    Suspicious,
    /// No limit.
    Catastrophic,
}

#[derive(Clone, Debug)]
pub enum Fault {
    Crash(Machine),
    /// A clean stop, or a drain; the node is restarted afterwards.
    Stop {
        machine: Machine,
        drains: bool,
    },
    Pause(Machine),
    /// One of its workers stands still.
    Stall(Machine),
    /// These directions carry nothing.
    Hold(Vec<(Machine, Machine)>),
    CutFromCoordinator(Vec<Machine>),
    LateReports {
        machines: Vec<Machine>,
        delay_us: u64,
    },
    NoController,
    SlowController {
        lag_us: u64,
    },
    /// Nodes that share another secret. They register, and cannot link with the cluster's own.
    Strangers(Vec<Machine>),
    /// A second process starts on `guest` under the name of the one that runs on `machine`.
    Twin {
        machine: Machine,
        guest: Machine,
    },
}

/// Faults that begin and end together.
struct Draw {
    faults: Vec<Fault>,
    /// How many nodes they may cost their shards.
    victims: usize,
}

pub struct Faults {
    pub weather: Weather,
    /// With the time at which each begins.
    pending: Vec<(u64, Vec<Fault>)>,
    /// With the time at which each ends.
    active: Vec<(u64, Fault)>,
    /// How many more nodes may fail.
    budget: usize,
    last_active_us: u64,
    /// Until this time no shard may be dropped, and no fault that could excuse it begins.
    whole_until_us: u64,
    pub count: usize,
}

impl Faults {
    pub fn new(weather: Weather) -> Faults {
        let (pending, active, budget, last_active_us, whole_until_us, count) = Default::default();
        Faults { weather, pending, active, budget, last_active_us, whole_until_us, count }
    }

    /// Ends the faults that are due, and in one step of `rarity` starts one or two.
    pub fn step(&mut self, world: &mut World, rarity: u8) {
        self.end_before(world.now_us, world);
        if world.now_us < self.whole_until_us {
            let is_whole = world.tolerates() == world.spec().code.parity_columns();
            require(is_whole, "a node that came back from an outage was dropped");
        }
        if let Some((_, faults)) = self.pending.pop_if(|(at_us, _)| *at_us <= world.now_us) {
            let end_us = world.now_us + world.rng.u64(3 * LEASE_US..8 * LEASE_US);
            faults.into_iter().for_each(|fault| self.hold_until(end_us, fault, world));
        }
        let is_quiet = self.active.is_empty() && world.now_us > self.last_active_us + LEASE_US;
        if !self.active.is_empty() {
            self.last_active_us = world.now_us;
        } else if is_quiet && world.is_calm() {
            // The views have caught up with every fault, so they can be believed.
            self.budget = world.tolerates();
        }
        if world.rng.u8(..rarity) > 0 {
            return;
        }
        if is_quiet && self.pending.is_empty() && world.is_healed() && world.rng.bool() {
            self.start_in_whole_cluster(world);
        }
        for _ in 0..world.rng.u8(1..=2) {
            if let Some(draw) = self.draw(world) {
                self.start(draw, world);
            }
        }
    }

    pub fn active(&self) -> impl Iterator<Item = &Fault> {
        self.active.iter().map(|(_, fault)| fault)
    }

    /// Ends every fault that was to end by `until_us`.
    pub fn end_before(&mut self, until_us: u64, world: &mut World) {
        for (_, fault) in self.active.extract_if(.., |(at_us, _)| *at_us <= until_us) {
            set(&fault, false, world);
        }
    }

    fn draw(&self, world: &mut World) -> Option<Draw> {
        let members = world.members();
        let (count, at) = (members.len(), world.rng.usize(..members.len()));
        let (machine, other) = (members[at], members[(at + world.rng.usize(1..count)) % count]);
        let half: Vec<_> = members.iter().copied().filter(|_| world.rng.bool()).collect();
        let (may_crash, lag_us) =
            (self.weather != Weather::Suspicious, world.rng.u64(..2 * LEASE_US));
        let (faults, victims) = match world.rng.u8(..29) {
            0..7 if may_crash => (vec![Fault::Crash(machine)], 1),
            7..9 if may_crash => (vec![Fault::Stop { machine, drains: world.rng.bool() }], 1),
            9 if may_crash => (self.twin(machine, world)?, 2),
            0..12 => (vec![Fault::Pause(machine)], 1),
            12 => (vec![Fault::Stall(machine)], 1),
            13 | 14 => (vec![partition(&[machine], world)], 1),
            15 => (vec![Fault::Hold(vec![(machine, other)])], 2),
            16 => (vec![partition(&half, world)], count),
            17 => (vec![partition(&half, world), Fault::CutFromCoordinator(half)], count),
            18 => (vec![Fault::CutFromCoordinator(half)], 0),
            19 | 20 => (vec![Fault::LateReports { machines: half, delay_us: lag_us }], 0),
            21 => (vec![Fault::NoController], 0),
            22 => (vec![Fault::NoController, Fault::SlowController { lag_us }], 0),
            23 => (vec![Fault::SlowController { lag_us }], 0),
            24 if !self.has(|fault| matches!(fault, Fault::Strangers(_))) => {
                let crowd = if world.rng.bool() { 1 } else { count + 1 };
                (vec![Fault::Strangers((0..crowd).map(|_| world.reserve_guest()).collect())], 0)
            }
            25 => {
                let mut links = links_between(&[machine, other], &members);
                links.retain(|_| world.rng.bool());
                let cut_off = if world.rng.bool() { half } else { Vec::new() };
                (vec![Fault::Hold(links), Fault::CutFromCoordinator(cut_off)], count)
            }
            _ => {
                world.network.reset(machine, world.now_us);
                return None;
            }
        };
        Some(Draw { faults, victims })
    }

    fn has(&self, test: impl Fn(&Fault) -> bool) -> bool {
        let pending = self.pending.iter().flat_map(|(_, faults)| faults);
        self.active.iter().map(|(_, fault)| fault).chain(pending).any(test)
    }

    /// The machine whose name a twin has taken.
    pub fn replaced(&self) -> Option<Machine> {
        self.active().find_map(|fault| match *fault {
            Fault::Twin { machine, .. } => Some(machine),
            _ => None,
        })
    }

    fn has_twin(&self) -> bool {
        self.has(|fault| matches!(fault, Fault::Twin { .. }))
    }

    /// One at a time: a group all of whose nodes run twice is beyond the promise. It counts as two
    /// failures, since both processes end.
    fn twin(&self, machine: Machine, world: &mut World) -> Option<Vec<Fault>> {
        let twin =
            (!self.has_twin()).then(|| Fault::Twin { machine, guest: world.reserve_guest() })?;
        Some(vec![Fault::CutFromCoordinator(vec![machine]), twin])
    }

    /// The faults that are made to fit the layout.
    fn start_in_whole_cluster(&mut self, world: &mut World) {
        let (mut pod, spared) = (world.pod(), world.spec().code.parity_columns());
        world.rng.shuffle(&mut pod);
        let is_one_group = pod.len() == world.spec().code.columns();
        let has_other_pods = pod.len() < world.coordinator.records.layout.seats.len();
        match self.weather {
            Weather::Suspicious if is_one_group => self.start_outage(&pod, spared, world),
            // Each pod is intact, so this costs nothing.
            Weather::Tolerable if has_other_pods => {
                let cut_off = if world.rng.bool() { pod.clone() } else { Vec::new() };
                let faults = vec![partition(&pod, world), Fault::CutFromCoordinator(cut_off)];
                self.start(Draw { faults, victims: 0 }, world);
            }
            Weather::Catastrophic => self.start_lone_twin(world),
            _ => {}
        }
    }

    /// With its followers gone, nothing but the fence stops an owner whose name is taken.
    fn start_lone_twin(&mut self, world: &mut World) {
        let view = world.rng.choice(world.coordinator.records.views.values()).unwrap();
        let nodes: Vec<_> = view.owner(0).into_iter().chain(view.followers(0)).collect();
        let machines: Vec<_> = nodes.into_iter().filter_map(|it| world.machine_of(it)).collect();
        let Some((&owner, followers)) = machines.split_first() else { return };
        let at_us = world.now_us + world.rng.u64(2 * LEASE_US..4 * LEASE_US);
        for &follower in followers {
            self.hold_until(at_us + world.rng.u64(..4 * LEASE_US), Fault::Crash(follower), world);
        }
        self.pending.extend(self.twin(owner, world).map(|faults| (at_us, faults)));
    }

    /// More nodes than a group can spare fall silent at about one time, and come back likewise.
    fn start_outage(&mut self, pod: &[Machine], spared: usize, world: &mut World) {
        let (silent, rest) = pod.split_at(world.rng.usize(spared + 1..=pod.len()));
        let faults = if rest.len() > spared && world.rng.bool() {
            vec![partition(silent, world)]
        } else {
            silent.iter().copied().map(Fault::Pause).collect()
        };
        let end_us = world.now_us + world.rng.u64(2 * LEASE_US..6 * LEASE_US);
        for (gone, fault) in faults.into_iter().enumerate() {
            // For a moment, the group could spare those that have gone.
            world.run_for(if gone == spared { LEASE_US / 4 } else { 0 });
            let end_us = end_us + world.rng.u64(..LEASE_US / 2);
            self.hold_until(end_us, fault, world);
        }
        self.whole_until_us = end_us + 4 * LEASE_US;
        self.count += 1;
    }

    fn start(&mut self, Draw { faults, victims }: Draw, world: &mut World) {
        let budget = match self.weather {
            _ if world.now_us < self.whole_until_us => 0,
            Weather::Tolerable => self.budget,
            _ => usize::MAX,
        };
        if victims > budget {
            return faults.iter().for_each(|fault| release_guests(fault, world));
        }
        self.budget = self.budget.saturating_sub(victims);
        self.count += 1;
        let most_us = [LEASE_US, 3 * LEASE_US, 12 * LEASE_US][world.rng.usize(..3)];
        let end_us = world.now_us + world.rng.u64(..most_us);
        faults.into_iter().for_each(|fault| self.hold_until(end_us, fault, world));
    }

    fn hold_until(&mut self, end_us: u64, fault: Fault, world: &mut World) {
        set(&fault, true, world);
        self.active.push((end_us, fault));
    }
}

impl World {
    fn tolerates(&self) -> usize {
        self.coordinator.records.views.values().map(View::tolerates).min().unwrap()
    }

    /// The machines that share groups with those of one group, directly or through others.
    fn pod(&mut self) -> Vec<Machine> {
        let views = &self.coordinator.records.views;
        let nodes = |view: &View| BTreeSet::from_iter(view.roles.iter().map(|role| role.node));
        let mut pod = nodes(self.rng.choice(views.values()).unwrap());
        let is_beside =
            |pod: &BTreeSet<_>, its: &BTreeSet<_>| !its.is_disjoint(pod) && !its.is_subset(pod);
        while let Some(more) = views.values().map(nodes).find(|its| is_beside(&pod, its)) {
            pod.extend(more);
        }
        pod.into_iter().filter_map(|node| self.machine_of(node)).collect()
    }

    pub fn machine_of(&self, node: Node) -> Option<Machine> {
        self.machines.iter().flatten().find(|it| it.node == node).map(|it| it.machine)
    }
}

/// Parts `side` from all other machines.
fn partition(side: &[Machine], world: &World) -> Fault {
    Fault::Hold(links_between(side, &Vec::from_iter(0..world.machines.len())))
}

/// Both directions between `side` and the rest of `all`.
pub fn links_between(side: &[Machine], all: &[Machine]) -> Vec<(Machine, Machine)> {
    let rest = all.iter().filter(|machine| !side.contains(machine));
    rest.flat_map(|&a| side.iter().flat_map(move |&b| [(a, b), (b, a)])).collect()
}

fn release_guests(fault: &Fault, world: &mut World) {
    match fault {
        Fault::Strangers(guests) => guests.iter().for_each(|&guest| world.release_guest(guest)),
        Fault::Twin { guest, .. } => world.release_guest(*guest),
        _ => {}
    }
}

fn set(fault: &Fault, is_on: bool, world: &mut World) {
    tracing::info!(world.now_us, is_on, "{fault:?}");
    match *fault {
        Fault::Crash(machine) if is_on => {
            let is_seen = world.rng.u8(..4) == 0;
            world.crash(machine, is_seen);
        }
        Fault::Stop { machine, drains } if is_on => {
            if let Some(process) = &mut world.machines[machine] {
                (process.is_draining, process.is_leaving) = (drains, !drains);
            }
        }
        Fault::Twin { machine, guest } if is_on => world.start_twin(guest, machine),
        Fault::Stop { machine, .. } | Fault::Twin { machine, .. } => {
            release_guests(fault, world);
            world.crash(machine, false);
            world.start(machine);
        }
        Fault::Crash(machine) if world.machines[machine].is_none() => world.start(machine),
        Fault::Crash(_) => {}
        Fault::Pause(machine) => world.set_paused(machine, is_on),
        Fault::Stall(machine) => world.set_stalled(machine, is_on),
        Fault::Hold(ref pairs) => {
            pairs.iter().for_each(|&(from, to)| world.set_held(from, to, is_on))
        }
        Fault::CutFromCoordinator(ref machines) if is_on => {
            world.coordinator.cut_off.extend(machines)
        }
        Fault::CutFromCoordinator(ref machines) => {
            world.coordinator.cut_off.retain(|m| !machines.contains(m))
        }
        Fault::LateReports { ref machines, delay_us } if is_on => {
            world.coordinator.report_delays_us.extend(machines.iter().map(|&it| (it, delay_us)))
        }
        Fault::LateReports { ref machines, .. } => {
            world.coordinator.report_delays_us.retain(|m, _| !machines.contains(m))
        }
        Fault::NoController => {
            world.coordinator.has_controller = !is_on;
            world.coordinator.controller = Controller::default();
        }
        Fault::SlowController { lag_us } => {
            world.coordinator.slow_controller = is_on.then(|| SlowController::new(lag_us));
        }
        Fault::Strangers(ref guests) if is_on => {
            guests.iter().for_each(|&guest| world.start_stranger(guest))
        }
        Fault::Strangers(_) => release_guests(fault, world),
    }
}
