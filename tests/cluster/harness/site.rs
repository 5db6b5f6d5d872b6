//! An etcd, and `xorcache` commands pointed at it.

use std::fs;
use std::ops::{Deref, DerefMut};

use super::{
    Client, Etcd, Process, Sandbox, Scratch, Signal, succeeds, wait_until, with_lease, xorcache,
};

/// A small cluster that survives one failure.
pub const SMALL: &str = "--code copies:2 -m 16 -t 1";

/// Node i is named `n{i}`, and has the ports that `local` would give it.
pub struct Site {
    pub etcd: Etcd,
    /// What every command is told about etcd.
    pub etcd_flags: String,
    pub files: Scratch,
    pub sandbox: Sandbox,
}

impl Site {
    pub fn start(members: usize, etcd_flags: &str) -> Site {
        let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
        let etcd = Etcd::start(&sandbox, members, etcd_flags);
        let site = Site { etcd_flags: format!("--etcd {}", etcd.urls()), etcd, files, sandbox };
        site.write("secret", "a secret for the tests\n");
        site
    }

    /// Returns the file's path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::write(self.files.path(name), contents).unwrap();
        self.path(name)
    }

    pub fn path(&self, name: &str) -> String {
        self.files.path(name).display().to_string()
    }

    pub fn init(&self, flags: &str) -> Process {
        xorcache(&format!("init {} --cluster test {flags}", self.etcd_flags))
    }

    pub fn serve(&self, node: usize, flags: &str) -> Process {
        xorcache(&format!(
            "serve {} --cluster test --name n{node} -p {} -t 1 --secret-file {} {flags}",
            self.etcd_flags,
            self.sandbox.addr(node).port(),
            self.path("secret"),
        ))
    }

    /// Starts one node for each of `flags`.
    pub fn serve_all(&self, flags: &[&str]) -> Nodes {
        Nodes(flags.iter().enumerate().map(|(node, flags)| self.serve(node, flags)).collect())
    }

    /// Defines a small cluster of three nodes, and runs it.
    pub fn cluster(&self, init_flags: &str) -> Nodes {
        succeeds(self.init(&format!("{SMALL} --node n0,n1,n2 {}", with_lease(init_flags))));
        let mut nodes = self.serve_all(&[""; 3]);
        nodes.iter_mut().for_each(Process::wait_ready);
        nodes
    }

    pub fn client(&self, node: usize) -> Client {
        Client::connect(self.sandbox.addr(node))
    }

    /// Restarts node 0, which the others survive only if a controller can act through etcd.
    pub fn check_failover(&self, nodes: &mut [Process]) {
        let (mut client, keys) = (self.client(1), || (0..50).map(|key| format!("key-{key}")));
        keys().for_each(|key| client.set(&key, key.as_bytes()));
        wait_until("full redundancy", || client.stats().is_settled(1));
        nodes[0].signal(Signal::KILL);
        nodes[0].wait_exit();
        keys().for_each(|key| assert_eq!(client.get(&key), Some(key.into_bytes())));
        nodes[0] = self.serve(0, "");
        nodes[0].wait_ready();
        wait_until("full redundancy", || client.stats().is_settled(1));
    }
}

/// They are killed when dropped: the last to stop politely would wait in vain to hand over.
pub struct Nodes(Vec<Process>);

impl FromIterator<Process> for Nodes {
    fn from_iter<T: IntoIterator<Item = Process>>(processes: T) -> Nodes {
        Nodes(Vec::from_iter(processes))
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|node| node.signal(Signal::KILL));
    }
}

impl Deref for Nodes {
    type Target = Vec<Process>;

    fn deref(&self) -> &Vec<Process> {
        &self.0
    }
}

impl DerefMut for Nodes {
    fn deref_mut(&mut self) -> &mut Vec<Process> {
        &mut self.0
    }
}
