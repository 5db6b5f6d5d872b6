//! What a fault test needs of a cluster, so that one suite runs against both coordinators.

use std::ops::Deref;

use super::{Fleet, Process};

pub const NODES: usize = 6;

pub trait Cluster: Deref<Target = Fleet> {
    /// Six nodes of `rdp:4+2`, ready to serve. `local` and `init` must both know the `flags`.
    fn launch(flags: &str) -> Self
    where
        Self: Sized,
    {
        Self::launch_with(flags, "")
    }

    /// `local` and `serve` must both know the `node_flags`.
    fn launch_with(flags: &str, node_flags: &str) -> Self;

    /// Returns once the dead `nodes` run again, empty.
    fn revive(&mut self, nodes: &[usize]);

    /// The flags with which a command that operates the cluster reaches it and proves its secret.
    fn admin_flags(&self) -> String;

    /// Fails unless all parity and all checksums agree.
    fn scrub(&self) {
        Process::succeed(&format!("scrub {}", self.admin_flags()));
    }

    /// The node that is the controller, unless a supervisor is.
    fn controller(&self) -> Option<usize>;

    /// What `node` has logged, perhaps among the lines of others.
    fn log(&self, node: usize) -> String;
}
