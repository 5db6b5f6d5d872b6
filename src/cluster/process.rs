//! How a node that restarts on its host can tell that its last process has ended.

use serde::{Deserialize, Serialize};

use super::{Node, Records, Registration};
use crate::rule::Rule;

/// Names one process among all that any host has run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessId {
    /// A hash of the host's id and name. `None` in a container, which takes those along when it moves.
    pub host: Option<u64>,
    /// The kernel's random id of this boot.
    pub boot: String,
    pub pid_namespace: u64,
    pub pid: u32,
}

/// What a node knows of the earlier runs under its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Predecessors {
    /// Those from this incarnation on were seen to have ended.
    pub exited_since: Option<u64>,
    /// This one's host has booted since. That is no proof, since a virtual machine can be cloned.
    pub rebooted: Option<u64>,
}

impl ProcessId {
    /// Whether `earlier` has surely ended. `is_running` looks for a pid in our own namespace.
    fn has_outlived(&self, earlier: &ProcessId, is_running: impl Fn(u32) -> bool) -> bool {
        (&self.boot, self.pid_namespace) == (&earlier.boot, earlier.pid_namespace)
            && (self.pid == earlier.pid || !is_running(earlier.pid))
    }

    fn has_rebooted_since(&self, earlier: &ProcessId) -> bool {
        self.host.is_some() && self.host == earlier.host && self.boot != earlier.boot
    }
}

impl Registration {
    /// What this run can tell of `last`, which it replaces, and of those before.
    pub fn succeed(&mut self, last: &Registration, is_running: impl Fn(u32) -> bool) {
        let Some((ours, its)) = self.process.as_ref().zip(last.process.as_ref()) else { return };
        if ours.has_outlived(its, is_running) {
            self.predecessors = last.after_exit();
        } else if ours.has_rebooted_since(its) {
            self.predecessors.rebooted = Some(last.node.incarnation);
        }
    }

    /// What a successor knows if this run was seen to end.
    pub fn after_exit(&self) -> Predecessors {
        let exited_since = self.predecessors.exited_since.or(Some(self.node.incarnation));
        Predecessors { exited_since, ..self.predecessors }
    }
}

impl Records {
    /// Whether the process of this run is known to have ended. That another has registered under
    /// its name shows no such thing: it may be cut off from the coordinator, and still be serving.
    pub fn has_exited(&self, node: Node) -> bool {
        self.members.get(&node.id).is_some_and(|member| match &member.registration {
            latest if latest.node == node => member.exited,
            _ if !Rule::Witness.holds() => true,
            latest => latest.predecessors.exited_since.is_some_and(|it| it <= node.incarnation),
        })
    }

    /// Whether this run's host has booted since.
    pub fn has_rebooted(&self, node: Node) -> bool {
        let latest = self.members.get(&node.id).map(|member| &member.registration);
        latest.is_some_and(|latest| latest.predecessors.rebooted == Some(node.incarnation))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_host_can_witness_an_exit() {
        let earlier = ProcessId { host: Some(1), boot: "a".into(), pid_namespace: 7, pid: 100 };
        let later = ProcessId { pid: 200, ..earlier.clone() };
        let rebooted = ProcessId { boot: "b".into(), ..later.clone() };
        assert!(later.has_outlived(&earlier, |_| false));
        assert!(!later.has_outlived(&earlier, |pid| pid == 100));
        assert!(!ProcessId { pid_namespace: 8, ..later }.has_outlived(&earlier, |_| false));
        assert!(!rebooted.has_outlived(&earlier, |_| false));

        assert!(rebooted.has_rebooted_since(&earlier));
        assert!(!ProcessId { host: Some(2), ..rebooted.clone() }.has_rebooted_since(&earlier));
        let [moved, container] = [rebooted, earlier].map(|id| ProcessId { host: None, ..id });
        assert!(!moved.has_rebooted_since(&container));
    }
}
