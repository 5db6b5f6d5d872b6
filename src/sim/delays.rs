//! How long a fault that the cluster tolerates may keep a request waiting.

use super::faults::{Fault, Faults, Weather};
use super::network::Machine;
use super::objection::require;
use super::world::{LEASE_US, World};

/// From the latest fault's start or end: a lease of silence, one in which the accusations come in,
/// one for the controller's wait, one for the grants to run out, and one for round trips.
const BOUND_US: u64 = 5 * LEASE_US;

/// Objects to a request that waits for longer than [`BOUND_US`] with no excuse.
#[derive(Default)]
pub struct Delays {
    /// How many faults had begun at the last look, and how many were active.
    faults_seen: (usize, usize),
    steady_since_us: u64,
    /// Links have been cut while only two nodes answered. Nobody could tell which was cut off.
    is_tied: bool,
    /// Every operation before this one is over.
    oldest: usize,
    pub longest_us: u64,
}

impl Delays {
    /// Call it after each step of the faults.
    pub fn check(&mut self, world: &World, faults: &Faults) {
        let faults_seen = (faults.count, faults.active().count());
        if std::mem::replace(&mut self.faults_seen, faults_seen) != faults_seen {
            self.steady_since_us = world.now_us;
        }
        if faults.weather != Weather::Tolerable {
            return;
        }
        let answers = |&at: &Machine| world.machines[at].as_ref().is_some_and(|it| it.answers());
        self.is_tied |= world.members().into_iter().filter(answers).count() <= 2;
        self.is_tied &= faults.active().any(|fault| matches!(fault, Fault::Hold(_)));
        if self.is_tied {
            return;
        }
        for (number, operation) in world.history.operations.iter().enumerate().skip(self.oldest) {
            // The native client has no connection of its own: it tries one node after another.
            let client = world.clients.get(operation.client);
            let Some(client) = client.filter(|it| operation.answer.is_none() && !it.is_closed)
            else {
                self.oldest += usize::from(self.oldest == number);
                continue;
            };
            if !faults.active().any(|fault| excuses(fault, client.machine)) {
                let waited_us = world.now_us - operation.sent_us.max(self.steady_since_us);
                self.longest_us = self.longest_us.max(waited_us);
                require(waited_us <= BOUND_US, format_args!("it waits too long: {operation:?}"));
            }
        }
    }

    /// Goes on checking, once the faults are over, until every request is answered or overdue.
    pub fn finish(&mut self, world: &mut World, faults: &Faults) {
        let end_us = world.now_us + 2 * BOUND_US;
        while world.now_us < end_us && !world.clients.iter().all(|client| client.is_idle()) {
            self.check(world, faults);
            world.run_for(LEASE_US / 8);
        }
    }
}

/// Whether a client of `machine` may have to wait for as long as `fault` lasts.
fn excuses(fault: &Fault, machine: Machine) -> bool {
    match fault {
        Fault::Crash(victim)
        | Fault::Pause(victim)
        | Fault::Stall(victim)
        | Fault::Stop { machine: victim, .. } => *victim == machine,
        // Unless just one machine is cut off, both sides may keep their shards.
        Fault::Hold(links) => {
            let is_cut_off = |it: &Machine| links.iter().all(|link| [link.0, link.1].contains(it));
            let ends = links.first().into_iter().flat_map(|link| [link.0, link.1]);
            !matches!(Vec::from_iter(ends.filter(is_cut_off))[..], [victim] if victim != machine)
        }
        Fault::Twin { machine: old, guest } => [*old, *guest].contains(&machine),
        Fault::Strangers(_) => false,
        Fault::CutFromCoordinator(_)
        | Fault::LateReports { .. }
        | Fault::NoController
        | Fault::SlowController { .. } => true,
    }
}
