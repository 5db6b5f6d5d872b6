//! Machines that are none of the cluster's, and run a process for as long as a fault lasts.

use super::client::slot_of_key;
use super::history::{Answer, Request, Verb};
use super::network::Machine;
use super::process::{Identity, Process, name_of};
use super::world::World;
use crate::cluster::NodeId;

impl World {
    /// The cluster's own machines, whether they run or not.
    pub fn members(&self) -> Vec<Machine> {
        (0..self.machines.len()).filter(|machine| !self.removed.contains(machine)).collect()
    }

    pub fn reserve_guest(&mut self) -> Machine {
        self.free_guests.pop().unwrap_or_else(|| {
            self.removed.insert(self.machines.len());
            self.machines.push(None);
            self.machines.len() - 1
        })
    }

    /// Ends its process. If that was a stranger, the operator removes it too.
    pub fn release_guest(&mut self, guest: Machine) {
        self.crash(guest, false);
        let records = &mut self.coordinator.records;
        if let Some(stranger) = records.members.get(&NodeId::of(&name_of(guest))) {
            records.remove(stranger.registration.node);
        }
        self.free_guests.push(guest);
    }

    /// Starts a node with another secret, as a spare or to add capacity.
    pub fn start_stranger(&mut self, guest: Machine) {
        let is_spare = self.rng.u8(..4) > 0;
        self.launch(guest, Identity { name: name_of(guest), is_stranger: true, is_spare });
    }

    /// Asks a replaced process for a key that was just used, if the key's column has been lost.
    pub fn tempt(&mut self, machine: Machine) {
        let is_lost = |&key: &usize| {
            let id = self.coordinator.records.layout.map.column_of(slot_of_key(key));
            self.view(id.group).losses[usize::from(id.column)] > 0
        };
        let recent = self.history.operations.iter().rev().take(20);
        let done = recent.filter(|operation| operation.answer == Some(Answer::Done));
        if let Some(key) = done.map(|operation| operation.request.key).find(is_lost)
            && self.machines[machine].as_ref().is_some_and(Process::takes_clients)
        {
            let client = self.connect(machine);
            self.send(client, Request { key, verb: Verb::Get });
        }
    }

    /// Starts a second process under the name of the node on `machine`.
    pub fn start_twin(&mut self, guest: Machine, machine: Machine) {
        if !self.removed.contains(&machine) {
            self.launch(guest, self.identity_of(machine));
        }
    }
}
