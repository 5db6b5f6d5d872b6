//! One run of a node: its workers, its clock, and what a server's driver does for them.

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use super::network::{End, Machine, Network};
use super::wall::{JITTER_US, START_UNIX_US};
use crate::cluster::{Node, ProcessId, Records, Registration, Report};
use crate::node::{self, ClientOptions, Flow, Host, Setup, Worker};
use crate::output::Output;
use crate::store::Memory;
use crate::time::Time;

/// What a process is told about itself.
pub struct Identity {
    pub name: String,
    /// It has another secret than the cluster's.
    pub is_stranger: bool,
    pub is_spare: bool,
}

pub struct Process {
    pub machine: Machine,
    pub node: Node,
    identity: Identity,
    id: ProcessId,
    pub workers: Vec<Worker>,
    /// When each worker next wants a turn, in the world's time.
    pub wake_at_us: Vec<u64>,
    pub is_paused: bool,
    /// The one worker that stands still.
    pub stalled: Option<u16>,
    pub is_leaving: bool,
    pub is_halting: bool,
    pub is_draining: bool,
    reports: Vec<Option<Report>>,
    clock: Clock,
}

/// A machine's clocks: offset from the world's time, and drifting by up to half a percent.
#[derive(Clone, Copy)]
struct Clock {
    boot_us: u64,
    per_mille: u64,
    jitter_us: i64,
    wall_offset_us: i64,
}

impl Clock {
    fn read(self, now_us: u64) -> Time {
        let mono_us = self.boot_us + now_us * self.per_mille / 1000;
        let unix_us = START_UNIX_US + now_us as i64 + self.wall_offset_us + self.jitter_us;
        Time { mono_us, unix_us: unix_us as u64 }
    }

    fn world_time(self, mono_us: u64) -> u64 {
        ((mono_us - self.boot_us) * 1000).div_ceil(self.per_mille)
    }
}

struct Heap;

impl Host for Heap {
    fn arena(&self, len_bytes: usize) -> Box<dyn Memory> {
        Box::new(vec![0; len_bytes])
    }

    fn discard(&self, _: Box<dyn Send>) {}

    fn process(&self) -> node::Process {
        node::Process::default()
    }
}

pub fn name_of(machine: Machine) -> String {
    format!("node-{machine}")
}

impl Process {
    pub fn start(
        machine: Machine,
        node: Node,
        identity: Identity,
        Records { spec, layout, .. }: &Records,
        client_options: &ClientOptions,
        rng: &mut fastrand::Rng,
        now_us: u64,
    ) -> Process {
        let clock = Clock {
            boot_us: rng.u64(..1 << 40),
            per_mille: rng.u64(995..=1005),
            jitter_us: rng.u64(..JITTER_US as u64) as i64,
            wall_offset_us: 0,
        };
        // Nodes need not have as many workers as the cluster has lanes.
        let cores = rng.u16(1..=spec.lanes + 1);
        let worker = |core| {
            let setup = Setup {
                node,
                name: identity.name.clone(),
                spec: spec.clone(),
                layout: Arc::new(layout.clone()),
                core,
                cores,
                secret: if identity.is_stranger { "another" } else { "simulated" }.into(),
                entropy: std::array::from_fn(|_| rng.u8(..)),
                max_connections: 64,
                client_options: client_options.clone(),
                host: Rc::new(Heap),
            };
            Worker::new(setup, clock.read(now_us))
        };
        Process {
            machine,
            node,
            workers: (0..cores).map(worker).collect(),
            identity,
            // Some follow a reboot, and some run in containers, which see no earlier process.
            id: ProcessId {
                host: Some(machine as u64),
                boot: format!(
                    "{machine}.{}",
                    if clock.boot_us % 8 == 1 { node.incarnation } else { 0 }
                ),
                pid_namespace: if clock.boot_us % 8 == 2 { node.incarnation } else { 0 },
                pid: node.incarnation as u32,
            },
            wake_at_us: vec![u64::MAX; cores.into()],
            is_paused: false,
            stalled: None,
            is_leaving: false,
            is_halting: false,
            is_draining: false,
            reports: vec![None; cores.into()],
            clock,
        }
    }

    pub fn cores(&self) -> std::ops::Range<u16> {
        0..self.workers.len() as u16
    }

    pub fn is_running(&self, core: u16) -> bool {
        !self.is_paused && self.stalled != Some(core)
    }

    /// Whether all its workers run.
    pub fn answers(&self) -> bool {
        self.cores().all(|core| self.is_running(core))
    }

    /// Whether a client would connect to it now.
    pub fn takes_clients(&self) -> bool {
        !self.is_paused && !self.identity.is_stranger
    }

    pub fn registration(&self) -> Registration {
        let address = |port| SocketAddr::from((Ipv4Addr::new(127, 0, 0, self.machine as u8), port));
        Registration {
            spare: self.identity.is_spare,
            admin_address: address(11311),
            peer_addresses: self.cores().map(address).collect(),
            process: Some(self.id.clone()),
            ..Registration::plain(self.node, self.identity.name.clone(), address(11211))
        }
    }

    pub fn mono_us(&self, now_us: u64) -> u64 {
        self.clock.read(now_us).mono_us
    }

    pub fn set_wall_offset(&mut self, offset_us: i64) {
        self.clock.wall_offset_us = offset_us;
    }

    /// A worker, with its clock set.
    pub fn worker(&mut self, core: u16, now_us: u64) -> &mut Worker {
        let worker = &mut self.workers[usize::from(core)];
        worker.set_time(self.clock.read(now_us));
        worker
    }

    /// Gives a worker its turn and sends its output. Returns when it wants the next.
    pub fn turn(&mut self, core: u16, network: &mut Network, now_us: u64) -> u64 {
        let (machine, cores, clock) = (self.machine, self.cores(), self.clock);
        let worker = self.worker(core, now_us);
        worker.turn();
        while let Some((stream, address)) = worker.poll_dial() {
            let SocketAddr::V4(address) = address else { unreachable!() };
            let listener =
                End::Listener { machine: address.ip().octets()[3].into(), core: address.port() };
            network.connect(End::Worker { machine, core, stream }, listener);
        }
        while let Some(stream) = worker.poll_ready() {
            let (end, mut bytes) = (End::Worker { machine, core, stream }, Vec::new());
            if let Some(socket) = network.narrow_socket(end) {
                socket.flush(worker);
                continue;
            }
            let mut output = Output::default();
            worker.take_output(stream, &mut output);
            output.drain_into(&mut bytes);
            if !bytes.is_empty() {
                network.send(end, bytes, now_us);
            }
            if matches!(worker.flow(stream), Flow::Finished | Flow::Aborted) {
                worker.close(stream);
                network.close(end, now_us);
            }
        }
        for other in cores {
            worker.send_to_core(other, |bytes| {
                network.send(End::Ring { machine, core, other }, bytes.to_vec(), now_us);
                bytes.len()
            });
        }
        let wake_at_us = clock.world_time(worker.wake_at_us()).max(now_us + 1);
        if let Some(report) = worker.poll_report() {
            self.reports[usize::from(core)] = Some(report);
        }
        wake_at_us
    }

    /// The node's report, once every worker has given one.
    pub fn report(&self) -> Option<Report> {
        let mut merged = Report {
            leaving: self.is_leaving,
            halting: self.is_halting,
            draining: self.is_draining,
            ..Report::default()
        };
        for report in &self.reports {
            merged.merge(report.as_ref()?);
        }
        Some(merged)
    }
}
