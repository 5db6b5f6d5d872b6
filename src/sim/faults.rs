//! Random faults, each undone after a while, within a budget that says what must survive them.

use super::network::Machine;
use super::world::{LEASE_US, World};
use crate::cluster::{Controller, View};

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
    /// These directions carry nothing.
    Hold(Vec<(Machine, Machine)>),
    CutFromCoordinator(Vec<Machine>),
    NoController,
}

pub struct Faults {
    pub weather: Weather,
    /// With the time at which each ends.
    active: Vec<(u64, Fault)>,
    /// How many more nodes may fail.
    budget: usize,
    last_active_us: u64,
    pub count: usize,
}

impl Faults {
    pub fn new(weather: Weather) -> Faults {
        Faults { weather, active: Vec::new(), budget: 0, last_active_us: 0, count: 0 }
    }

    /// Ends the faults that are due, and in one step of `rarity` starts one or two.
    pub fn step(&mut self, world: &mut World, rarity: u8) {
        self.end_before(world.now_us, world);
        if !self.active.is_empty() {
            self.last_active_us = world.now_us;
        } else if world.now_us > self.last_active_us + LEASE_US && world.is_calm() {
            // The views have caught up with every fault, so they can be believed.
            self.budget =
                world.coordinator.records.views.values().map(View::tolerates).min().unwrap();
        }
        if world.rng.u8(..rarity) == 0 {
            (0..world.rng.u8(1..=2)).for_each(|_| self.start_one(world));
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

    fn start_one(&mut self, world: &mut World) {
        let count = world.machines.len();
        let machine = world.rng.usize(..count);
        let other = (machine + world.rng.usize(1..count)) % count;
        let both_ways = |side: &[Machine]| {
            let rest = (0..count).filter(|machine| !side.contains(machine));
            rest.flat_map(|a| side.iter().flat_map(move |&b| [(a, b), (b, a)])).collect()
        };
        let half: Vec<_> = (0..count).filter(|_| world.rng.bool()).collect();
        let (faults, victims) = match world.rng.u8(..20) {
            0..7 if self.weather != Weather::Suspicious => (vec![Fault::Crash(machine)], 1),
            7..9 if self.weather != Weather::Suspicious => {
                (vec![Fault::Stop { machine, drains: world.rng.bool() }], 1)
            }
            0..11 => (vec![Fault::Pause(machine)], 1),
            11 | 12 => (vec![Fault::Hold(both_ways(&[machine]))], 1),
            13 => (vec![Fault::Hold(vec![(machine, other)])], 2),
            14 => (vec![Fault::Hold(both_ways(&half))], count),
            15 => (
                vec![Fault::Hold(both_ways(&half)), Fault::CutFromCoordinator(half.clone())],
                count,
            ),
            16 => (vec![Fault::CutFromCoordinator(half)], 0),
            17 => (vec![Fault::NoController], 0),
            _ => return world.network.reset(machine, world.now_us),
        };
        if self.weather == Weather::Tolerable {
            let Some(budget) = self.budget.checked_sub(victims) else { return };
            self.budget = budget;
        }
        self.count += 1;
        let most_us = [LEASE_US, 3 * LEASE_US, 12 * LEASE_US][world.rng.usize(..3)];
        let end_us = world.now_us + world.rng.u64(..most_us);
        for fault in faults {
            set(&fault, true, world);
            self.active.push((end_us, fault));
        }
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
        Fault::Stop { machine, .. } => {
            world.crash(machine, false);
            world.start(machine);
        }
        Fault::Crash(machine) if world.machines[machine].is_none() => world.start(machine),
        Fault::Crash(_) => {}
        Fault::Pause(machine) => world.set_paused(machine, is_on),
        Fault::Hold(ref pairs) => {
            pairs.iter().for_each(|&(from, to)| world.set_held(from, to, is_on))
        }
        Fault::CutFromCoordinator(ref machines) if is_on => {
            world.coordinator.cut_off.extend(machines)
        }
        Fault::CutFromCoordinator(ref machines) => {
            world.coordinator.cut_off.retain(|m| !machines.contains(m))
        }
        Fault::NoController => {
            world.coordinator.has_controller = !is_on;
            world.coordinator.controller = Controller::default();
        }
    }
}
