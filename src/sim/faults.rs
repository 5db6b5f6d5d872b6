//! Random faults, each undone after a while, within a budget that says what must survive them.

use std::collections::BTreeSet;

use super::network::Machine;
use super::world::{LEASE_US, World};
use crate::cluster::Controller;

/// How bad things may get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    /// Any fault, on at most m nodes between one full healing and the next.
    Tolerable,
    /// Any number of false suspicions, and no crash.
    Suspicious,
    /// No limit.
    Catastrophic,
}

#[derive(Clone, Debug)]
enum Fault {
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
    weather: Weather,
    /// With the time at which each ends.
    active: Vec<(u64, Fault)>,
    troubled: BTreeSet<Machine>,
    pub count: usize,
}

impl Faults {
    pub fn new(weather: Weather) -> Faults {
        Faults { weather, active: Vec::new(), troubled: BTreeSet::new(), count: 0 }
    }

    /// Ends the faults that are due, and now and then starts one or two.
    pub fn step(&mut self, world: &mut World) {
        self.end_before(world.now_us, world);
        // Stale reports could still get a node dropped just after the last fault has ended.
        if self.active.is_empty() && world.is_healed() {
            self.troubled.clear();
        }
        if world.rng.u8(..20) == 0 {
            (0..world.rng.u8(1..=2)).for_each(|_| self.start_one(world));
        }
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
            0..7 if self.weather != Weather::Suspicious => {
                (vec![Fault::Crash(machine)], vec![machine])
            }
            7..9 if self.weather != Weather::Suspicious => {
                (vec![Fault::Stop { machine, drains: world.rng.bool() }], vec![machine])
            }
            0..11 => (vec![Fault::Pause(machine)], vec![machine]),
            11 | 12 => (vec![Fault::Hold(both_ways(&[machine]))], vec![machine]),
            13 => (vec![Fault::Hold(vec![(machine, other)])], vec![machine, other]),
            14 => (vec![Fault::Hold(both_ways(&half))], (0..count).collect()),
            15 => (
                vec![Fault::Hold(both_ways(&half)), Fault::CutFromCoordinator(half.clone())],
                (0..count).collect(),
            ),
            16 => (vec![Fault::CutFromCoordinator(half)], vec![]),
            17 => (vec![Fault::NoController], vec![]),
            _ => return world.network.reset(machine, world.now_us),
        };
        let troubled: BTreeSet<_> = self.troubled.iter().copied().chain(victims).collect();
        if self.weather == Weather::Tolerable && troubled.len() > world.spec().code.parity_columns()
        {
            return;
        }
        self.troubled = troubled;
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
