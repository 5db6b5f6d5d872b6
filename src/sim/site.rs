//! A world whose nodes keep snapshots: each machine has a disk, and each process a control thread.

use super::control::ControlThread;
use super::disk::MemoryDisk;
use super::network::Machine;
use super::world::{LEASE_US, World};

/// How often the control threads run.
const STEP_US: u64 = LEASE_US / 100;

pub struct Site {
    pub world: World,
    pub disks: Vec<MemoryDisk>,
    threads: Vec<Option<ControlThread>>,
    interval_us: u64,
    /// Whether the coordinator sees a process end, as a supervisor does and etcd does not.
    pub sees_exits: bool,
    /// By machine: about how many steps pass between its control thread's words with the
    /// coordinator.
    pub lags: Vec<u32>,
    /// Why processes have exited with a failure.
    pub failures: Vec<String>,
}

impl Site {
    /// For a world that has not run yet.
    pub fn new(world: World, interval_us: u64) -> Site {
        let (disks, threads, lags, failures) = Default::default();
        Site { world, disks, threads, interval_us, sees_exits: false, lags, failures }
    }

    pub fn machines(&self) -> std::ops::Range<Machine> {
        0..self.world.machines.len()
    }

    pub fn is_running(&self, machine: Machine) -> bool {
        self.world.machines[machine].is_some()
    }

    pub fn thread(&mut self, machine: Machine) -> Option<&mut ControlThread> {
        self.threads.get_mut(machine)?.as_mut()
    }

    /// Ends a process, and its machine's power with it.
    pub fn crash(&mut self, machine: Machine) {
        self.threads[machine] = None;
        self.world.crash(machine, self.sees_exits);
        self.disks[machine].cut_power(self.world.rng.bool());
    }

    pub fn step(&mut self) {
        let count = self.world.machines.len();
        self.disks.resize_with(count, MemoryDisk::default);
        self.threads.resize_with(count, || None);
        self.lags.resize(count, 5);
        self.machines().for_each(|machine| self.run_thread(machine));
        self.world.run_for(STEP_US);
    }

    fn run_thread(&mut self, machine: Machine) {
        let World { machines, coordinator, rng, now_us, .. } = &mut self.world;
        let Some(process) = &mut machines[machine] else { return };
        let thread = self.threads[machine].get_or_insert_with(|| {
            let (disk, records) = (self.disks[machine].clone(), coordinator.records.clone());
            ControlThread::start(process, disk, records, self.interval_us, *now_us)
        });
        if process.is_paused {
            return;
        }
        if rng.u32(..self.lags[machine]) == 0 && !coordinator.cut_off.contains(&machine) {
            thread.exchange(process, &coordinator.records);
        }
        if let Some(result) = thread.step(process, *now_us) {
            tracing::info!(now_us, machine, "exits with {result:?}");
            self.failures.extend(result.err().map(|error| format!("node {machine}: {error}")));
            self.crash(machine);
        }
    }

    /// Calls `is_done` before every step.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Site) -> bool) {
        let end_us = self.world.now_us + 400 * LEASE_US;
        while !is_done(self) {
            assert!(self.world.now_us < end_us, "never happened: {what}");
            self.step();
        }
    }
}
