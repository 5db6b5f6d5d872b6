//! A cluster that keeps snapshots, and that can lose every process and start again.

use std::fs;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use crate::harness::{
    Cluster, Deployment, Host, NODES, Process, Scratch, Server, Signal, wait_until, with_lease,
};

pub const ALL: [usize; NODES] = [0, 1, 2, 3, 4, 5];
/// Too short for a client that no snapshot lists.
pub const WAIT: &str = "--replay-wait 10ms";

/// What differs between the coordinators. `flags` are for the nodes.
pub trait Restartable: Cluster {
    fn start(data: &Path, flags: &str) -> Self;
    /// Sends SIGKILL to every process of xorcache's.
    fn crash(&mut self);
    /// Stops it as an operator would.
    fn stop(&mut self);
    /// Returns once the nodes answer, which is before they are restored.
    fn restart(&mut self, data: &Path, flags: &str);
}

impl Restartable for Server {
    fn start(data: &Path, flags: &str) -> Self {
        Server::cluster(NODES, &local_flags(data, flags))
    }

    fn crash(&mut self) {
        // The nodes get it too, from the kernel.
        self.process.signal(Signal::KILL);
        self.wait_exited(&Vec::from_iter(0..self.nodes.len()));
    }

    fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        assert_eq!(self.process.wait_exit(), Some(0));
    }

    fn restart(&mut self, data: &Path, flags: &str) {
        self.relaunch(NODES, &format!("local {}", local_flags(data, flags)));
    }
}

impl Restartable for Deployment {
    fn start(data: &Path, flags: &str) -> Self {
        let (hosts, flags) = ([Host::LOOPBACK; NODES], node_flags(data, flags));
        Deployment::start_with(&hosts, &[Host::LOOPBACK], "-m 64 -t 1", &flags)
    }

    fn crash(&mut self) {
        self.kill(&ALL);
    }

    fn stop(&mut self) {
        self.nodes.iter().for_each(|node| node.signal(Signal::TERM));
        self.wait_exited(&ALL);
    }

    fn restart(&mut self, data: &Path, flags: &str) {
        self.node_flags = node_flags(data, flags);
        self.revive(&ALL);
    }
}

fn local_flags(data: &Path, flags: &str) -> String {
    with_lease(&format!("-m 64 --data-dir {} {flags}", data.display()))
}

fn node_flags(data: &Path, flags: &str) -> String {
    format!("--data-dir {} {flags}", data.join("node-NODE").display())
}

pub struct Site<C> {
    pub cluster: C,
    data: Scratch,
}

impl<C: Restartable> Site<C> {
    pub fn start(flags: &str) -> Self {
        let data = Scratch::create();
        Site { cluster: C::start(&data.path(""), flags), data }
    }

    pub fn restart(&mut self, flags: &str) {
        self.cluster.restart(&self.data.path(""), flags);
    }

    pub fn snapshot(&self) {
        Process::succeed(&format!("snapshot {}", self.admin_flags()));
    }

    pub fn wait_restored(&self) {
        let is_serving = |node| self.status(node).is_serving();
        wait_until("the restore", || self.live_nodes().into_iter().all(is_serving));
    }

    pub fn has_stopped_cleanly(&self, node: usize) -> bool {
        !self.data.path(&format!("node-{node}/running")).exists()
    }

    pub fn files(&self, extension: &str) -> Vec<PathBuf> {
        let nodes = fs::read_dir(self.data.path("")).unwrap().map(|entry| entry.unwrap().path());
        nodes.flat_map(|node| files(&node, extension)).collect()
    }
}

impl<C> Deref for Site<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.cluster
    }
}

/// Oldest first.
pub fn files(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.extension() == Some(extension.as_ref())).collect();
    paths.sort();
    paths
}
