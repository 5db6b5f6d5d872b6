//! Machines, network, coordinator and clients, and the queue of events that moves them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::client::Client;
use super::coordinator::Coordinator;
use super::history::{History, Request};
use super::network::{End, Machine, Network, Pipe};
use super::observer::Observer;
use super::process::{Identity, Process, name_of};
use super::wall::WallClocks;
use crate::cluster::{GroupId, Node, NodeId, Records, Seat, Settings, Spec, View};
use crate::code::Code;
use crate::node::{ClientOptions, Counters, Notice};

pub const LEASE_US: u64 = 40_000;
const MAX_VALUE_BYTES: usize = 9000;

/// What a world is made from.
#[derive(Clone, Debug)]
pub struct Shape {
    pub code: &'static str,
    pub spares: usize,
    pub lanes: u16,
    /// `None`: one per node and lane.
    pub groups: Option<u16>,
    pub quota_bytes: u64,
    pub give_up_after_us: u64,
    pub delay_us: u64,
}

enum Event {
    Arrive(Pipe),
    Wake(Machine, Node, u16),
    Exchange(Machine, Node),
    Notify(Machine, Node, Vec<Notice>),
    Control,
}

pub struct World {
    pub rng: fastrand::Rng,
    pub now_us: u64,
    pub network: Network,
    pub coordinator: Coordinator,
    pub machines: Vec<Option<Process>>,
    spares: Range<Machine>,
    /// Machines that the cluster has forgotten, and guests. Nothing restarts them.
    pub removed: BTreeSet<Machine>,
    pub free_guests: Vec<Machine>,
    pub clients: Vec<Client>,
    pub history: History,
    client_options: ClientOptions,
    pub observer: Observer,
    pub wall_clocks: WallClocks,
    /// The counters of the processes that have ended.
    ended: Counters,
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
}

impl World {
    /// A cluster with every node just started. `adjust` may change its definition.
    pub fn new(seed: u64, shape: &Shape, adjust: impl FnOnce(&mut Spec)) -> World {
        World::of_size(shape.code.parse::<Code>().unwrap().columns(), seed, shape, adjust)
    }

    pub fn of_size(
        nodes: usize,
        seed: u64,
        shape: &Shape,
        adjust: impl FnOnce(&mut Spec),
    ) -> World {
        let mut rng = fastrand::Rng::with_seed(seed);
        let code = shape.code.parse().unwrap();
        let settings = Settings {
            name: "sim".into(),
            code,
            workers: shape.lanes,
            groups: shape.groups,
            memory_bytes: 1 << 30,
            max_value_bytes: MAX_VALUE_BYTES as u32,
            evict: true,
            hash_seed: rng.u64(..),
            lease_ms: LEASE_US / 1000,
            give_up_after_ms: shape.give_up_after_us / 1000,
            replace_after_ms: 3 * LEASE_US / 1000,
            recovery_plan: Default::default(),
            recovery_rate: None,
        };
        let seats = (0..nodes).map(|machine| Seat { name: name_of(machine), zone: None });
        let (mut spec, layout) = Spec::define(settings, seats.collect()).unwrap();
        (spec.limits.quota_bytes, spec.run_units) = (shape.quota_bytes, 1);
        adjust(&mut spec);
        spec.check().unwrap();
        let mut world = World {
            network: Network::new(rng.u64(..), shape.delay_us),
            rng,
            now_us: 0,
            coordinator: Coordinator::new(Records::new(spec, layout)),
            machines: (0..nodes + shape.spares).map(|_| None).collect(),
            spares: nodes..nodes + shape.spares,
            removed: BTreeSet::new(),
            free_guests: Vec::new(),
            clients: Vec::new(),
            history: History::default(),
            client_options: ClientOptions::default(),
            observer: Observer::new(),
            wall_clocks: WallClocks::default(),
            ended: Counters::default(),
            events: BTreeMap::new(),
            scheduled: 0,
        };
        (0..world.machines.len()).for_each(|machine| world.start(machine));
        world.schedule(0, Event::Control);
        world
    }

    /// Gives every node these options. Call it before the world has run.
    pub fn restart_with(&mut self, options: ClientOptions) {
        self.client_options = options;
        for machine in 0..self.machines.len() {
            self.crash(machine, true);
            self.start(machine);
        }
    }

    pub fn spec(&self) -> &Spec {
        &self.coordinator.records.spec
    }

    pub fn column_count(&self) -> usize {
        self.coordinator.records.layout.columns(self.spec()).count()
    }

    pub fn view(&self, group: GroupId) -> &View {
        &self.coordinator.records.views[&group]
    }

    pub fn process(&mut self, machine: Machine) -> &mut Process {
        self.machines[machine].as_mut().expect("the machine runs a process")
    }

    /// The sum over all processes there have been.
    pub fn counters(&self) -> Counters {
        let mut sum = self.ended;
        let workers = self.machines.iter().flatten().flat_map(|process| &process.workers);
        workers.for_each(|worker| sum.merge(&worker.counters()));
        sum
    }

    /// Starts a node on a new machine, so that the cluster grows.
    pub fn add(&mut self) {
        self.machines.push(None);
        self.start(self.machines.len() - 1);
    }

    /// Asks for a shrink as an operator does, unless it would be refused.
    pub fn remove(&mut self, machines: &[Machine]) {
        let records = &mut self.coordinator.records;
        let ids: Vec<_> = machines.iter().map(|&machine| NodeId::of(&name_of(machine))).collect();
        if ids.iter().all(|&id| records.layout.is_seated(id))
            && records.plan_resize(&[], &ids).is_ok()
        {
            records.layout = records.layout.without(&ids);
        }
    }

    fn end_removed(&mut self) {
        for machine in 0..self.machines.len() {
            let id = NodeId::of(&name_of(machine));
            if !self.coordinator.records.members.contains_key(&id) && self.removed.insert(machine) {
                self.crash(machine, true);
            }
        }
    }

    pub fn start(&mut self, machine: Machine) {
        if !self.removed.contains(&machine) {
            self.launch(machine, self.identity_of(machine));
        }
    }

    pub fn identity_of(&self, machine: Machine) -> Identity {
        let is_spare = self.spares.contains(&machine);
        Identity { name: name_of(machine), is_stranger: false, is_spare }
    }

    pub fn launch(&mut self, machine: Machine, identity: Identity) {
        let node = self.coordinator.next_run(&identity.name);
        let records = &self.coordinator.records;
        let mut process = Process::start(
            machine,
            node,
            identity,
            records,
            &self.client_options,
            &mut self.rng,
            self.now_us,
        );
        process.set_wall_offset(self.wall_clocks.offset_us(machine));
        self.coordinator.register(&process);
        for core in process.cores() {
            for other in 0..core {
                let back = End::Ring { machine, core: other, other: core };
                self.network.connect(End::Ring { machine, core, other }, back);
            }
        }
        assert!(self.machines[machine].replace(process).is_none());
        self.schedule(0, Event::Exchange(machine, node));
    }

    /// Ends a process. If `is_seen`, the coordinator knows it, as a supervisor does.
    pub fn crash(&mut self, machine: Machine, is_seen: bool) {
        let Some(process) = self.machines[machine].take() else { return };
        process.workers.iter().for_each(|worker| self.ended.merge(&worker.counters()));
        self.network.crash(machine, !is_seen && self.rng.bool(), self.now_us);
        if let Some(member) = self.coordinator.member(process.node) {
            member.exited = is_seen;
            member.report.take_if(|_| is_seen);
        }
    }

    pub fn set_paused(&mut self, machine: Machine, is_paused: bool) {
        let Some(process) = &mut self.machines[machine] else { return };
        process.is_paused = is_paused;
        self.rouse(machine);
    }

    /// Stops one of a machine's workers, or lets it go on.
    pub fn set_stalled(&mut self, machine: Machine, is_stalled: bool) {
        let Some(process) = &mut self.machines[machine] else { return };
        process.stalled = is_stalled.then(|| self.rng.u16(process.cores()));
        self.rouse(machine);
    }

    fn rouse(&mut self, machine: Machine) {
        self.process(machine).wake_at_us.fill(u64::MAX);
        self.network.stir(self.now_us);
        // Waiting input may be read before any timer fires, or after.
        for core in self.process(machine).cores() {
            let at_us = self.now_us + self.rng.u64(..2);
            self.wake(machine, core, at_us);
        }
    }

    /// Stalls or frees all traffic in one direction between two machines.
    pub fn set_held(&mut self, from: Machine, to: Machine, is_held: bool) {
        if is_held {
            self.network.held.insert((from, to));
        } else if self.network.held.remove(&(from, to)) {
            self.network.stir(self.now_us);
        }
    }

    /// Lets one byte through a hold. False if none is waiting.
    pub fn trickle(&mut self, from: Machine, to: Machine) -> bool {
        let Some((pipe, byte)) = self.network.trickle(from, to) else { return false };
        self.deliver(pipe, &[byte]);
        true
    }

    /// Opens a client connection to a running node.
    pub fn connect(&mut self, machine: Machine) -> usize {
        let (cores, now_us) = (self.process(machine).cores(), self.now_us);
        let core = self.rng.u16(cores);
        let stream = self.process(machine).worker(core, now_us).open_client().unwrap();
        self.network
            .connect(End::Client(self.clients.len()), End::Worker { machine, core, stream });
        self.clients.push(Client::default());
        self.clients.last_mut().unwrap().machine = machine;
        self.clients.len() - 1
    }

    /// Sends a request. Returns its number in the history.
    pub fn send(&mut self, client: usize, request: Request) -> usize {
        let bytes = self.clients[client].send(client, request, &mut self.history, self.now_us);
        self.send_bytes(client, bytes);
        self.history.operations.len() - 1
    }

    pub fn send_bytes(&mut self, client: usize, bytes: Vec<u8>) {
        self.network.send(End::Client(client), bytes, self.now_us);
    }

    pub fn run_for(&mut self, duration_us: u64) {
        let end_us = self.now_us + duration_us;
        while self.step_before(end_us) {}
        self.now_us = end_us;
    }

    /// Runs until `is_done`, which is asked after every event.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&mut World) -> bool) {
        // Healing may take a paced sweep of each column several times over.
        let paced_bytes = 40 * self.spec().limits.quota_bytes;
        let paced_us = self.spec().recovery_rate.map_or(0, |rate| paced_bytes * 1_000_000 / rate);
        let end_us = self.now_us + 100 * LEASE_US + paced_us;
        while !is_done(self) {
            assert!(self.step_before(end_us), "never happened: {what}\n{}", self.describe());
        }
    }

    fn describe(&self) -> String {
        let records = &self.coordinator.records;
        let members =
            records.members.values().map(|m| format!("{:?} {:?}", m.registration.node, m.report));
        let views = records.views.values().map(|view| format!("{view:?}"));
        members.chain(views).chain([format!("{:?}", records.layout)]).collect::<Vec<_>>().join("\n")
    }

    fn schedule(&mut self, after_us: u64, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now_us + after_us, self.scheduled), event);
    }

    fn step_before(&mut self, end_us: u64) -> bool {
        Observer::hear_stores(&mut self.history, self.now_us);
        while let Some((at_us, pipe)) = self.network.arrivals.pop() {
            self.schedule(at_us.saturating_sub(self.now_us), Event::Arrive(pipe));
        }
        let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end_us) else {
            return false;
        };
        let event;
        ((self.now_us, _), event) = entry.remove_entry();
        match event {
            Event::Arrive(pipe) => self.arrive(pipe),
            Event::Wake(machine, node, core) => self.take_turn(machine, node, core),
            Event::Exchange(machine, node) => self.exchange(machine, node),
            Event::Notify(machine, node, notices) => self.notify(machine, node, notices),
            Event::Control => {
                self.coordinator.control(self.now_us);
                self.observer.look(&self.coordinator.records, &self.machines, self.now_us);
                self.end_removed();
                let after_us = self.rng.u64(1..LEASE_US / 8);
                self.schedule(after_us, Event::Control);
            }
        }
        true
    }

    fn running(&mut self, machine: Machine, node: Node) -> Option<&mut Process> {
        self.machines[machine].as_mut().filter(|process| process.node == node)
    }

    fn wake(&mut self, machine: Machine, core: u16, at_us: u64) {
        let process = self.process(machine);
        let (node, wake_at_us) = (process.node, &mut process.wake_at_us[usize::from(core)]);
        if at_us < *wake_at_us {
            *wake_at_us = at_us;
            self.schedule(at_us - self.now_us, Event::Wake(machine, node, core));
        }
    }

    fn take_turn(&mut self, machine: Machine, node: Node, core: u16) {
        let Some(process) = self.machines[machine].as_mut().filter(|p| p.node == node) else {
            return;
        };
        let is_running = process.is_running(core);
        let wake_at_us = &mut process.wake_at_us[usize::from(core)];
        if *wake_at_us == self.now_us && is_running {
            *wake_at_us = u64::MAX;
            let at_us = process.turn(core, &mut self.network, self.now_us);
            self.wake(machine, core, at_us);
        }
    }

    fn exchange(&mut self, machine: Machine, node: Node) {
        let Some(process) = self.machines[machine].as_ref().filter(|p| p.node == node) else {
            return;
        };
        let delay_us = self.rng.u64(1..LEASE_US / 8);
        if !process.is_paused {
            if self.coordinator.disowns(process) {
                return self.crash(machine, false);
            }
            let notices = self.coordinator.exchange(process, self.now_us);
            self.schedule(delay_us, Event::Notify(machine, node, notices));
        }
        self.schedule(2 * delay_us, Event::Exchange(machine, node));
    }

    fn notify(&mut self, machine: Machine, node: Node, notices: Vec<Notice>) {
        let now_us = self.now_us;
        let Some(process) = self.running(machine, node) else { return };
        for core in Vec::from_iter(process.cores().filter(|&core| process.is_running(core))) {
            let worker = self.process(machine).worker(core, now_us);
            notices.iter().for_each(|notice| worker.handle(notice.clone()));
            self.wake(machine, core, now_us);
        }
    }

    fn arrive(&mut self, pipe: Pipe) {
        let is_read = match self.network.reader(pipe) {
            End::Worker { machine, core, .. }
            | End::Listener { machine, core }
            | End::Ring { machine, core, .. } => {
                self.machines[machine].as_ref().is_none_or(|process| process.is_running(core))
            }
            End::Client(_) | End::Closed => true,
        };
        if is_read {
            while let Some(bytes) = self.network.receive(pipe, self.now_us) {
                self.deliver(pipe, &bytes);
            }
        }
    }

    /// Hands bytes to whoever reads `pipe`. No bytes: the stream has ended.
    fn deliver(&mut self, pipe: Pipe, bytes: &[u8]) {
        let (now_us, end) = (self.now_us, self.network.reader(pipe));
        let (machine, core) = match end {
            End::Closed => return,
            End::Client(client) => {
                return self.clients[client].receive(bytes, &mut self.history, now_us);
            }
            End::Listener { machine, core } => {
                let process = self.machines[machine].as_mut().filter(|p| p.cores().contains(&core));
                let Some(stream) = process.and_then(|p| p.worker(core, now_us).open_peer()) else {
                    return self.network.refuse(pipe, now_us);
                };
                self.network.bind(pipe, End::Worker { machine, core, stream });
                return self.deliver(pipe, bytes);
            }
            End::Ring { machine, core, other } => {
                self.process(machine).worker(core, now_us).receive_from_core(other, bytes);
                (machine, core)
            }
            End::Worker { machine, core, stream } => {
                let worker = self.process(machine).worker(core, now_us);
                if bytes.is_empty() {
                    worker.close(stream);
                    self.network.close(end, now_us);
                } else {
                    worker.receive(stream, bytes);
                }
                (machine, core)
            }
        };
        // A short wait, so that some turns see several inputs.
        let at_us = now_us + self.rng.u64(..20);
        self.wake(machine, core, at_us);
    }
}
