//! Checks of what lies beyond this host: etcd, the peers, and the cluster's own opinion.

use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::finding::{Finding, Report, failure, ok, warning};
use crate::cli::admin::AdminFlags;
use crate::cli::block_on;
use crate::cluster::{Registration, Spec};
use crate::server::Config;
use crate::server::admin::status::NodeState::{
    Drained, Draining, Joining, Removing, Running, Spare,
};
use crate::server::admin::status::Status;
use crate::server::etcd::{Access, Definition, Registry};
use crate::sys::Transport;

const DIAL_TIMEOUT: Duration = Duration::from_secs(2);

type Answer = (Option<Definition>, Vec<Registration>);

/// What each member of etcd answered.
pub struct Etcd(Vec<Result<Answer>>);

impl Etcd {
    pub fn read(cluster: &str, members: Vec<Access>) -> Etcd {
        Etcd(at_once(members, |access| block_on(Registry::new(access, cluster)?.read())))
    }

    fn answer(&self) -> Option<&Answer> {
        self.0.iter().flatten().next()
    }

    /// The cluster's definition, and how many nodes it has or will have.
    pub fn cluster(&self) -> Option<(&Spec, usize)> {
        let (definition, registered) = self.answer()?;
        let Definition { spec, founders, .. } = definition.as_ref()?;
        Some((spec, founders.len().max(registered.len())))
    }

    pub fn check(&self, config: &Config, report: &mut Report) {
        report.add("etcd", self.reach());
        if let Some((definition, registered)) = self.answer() {
            report.add("definition", defined(definition.as_ref()));
            report.add("peers", peers(config, registered));
        }
    }

    fn reach(&self) -> Finding {
        let errors = self.0.iter().filter_map(|answer| answer.as_ref().err());
        let errors: Vec<_> = errors.map(|error| format!("{error:#}")).collect();
        let text = format!("{} of {} members answer", self.0.len() - errors.len(), self.0.len());
        let fault = format!("{text}: {}", errors.join("; "));
        let fix = "start etcd there, with a quorum and on that address; check --etcd and its login";
        match errors.len() {
            0 => ok(text),
            silent if silent < self.0.len() => warning(fault, fix),
            _ => failure(fault, fix),
        }
    }
}

fn defined(definition: Option<&Definition>) -> Finding {
    match definition {
        Some(Definition { spec, .. }) => {
            ok(format!("{}, {} MiB per node", spec.code, spec.memory_bytes >> 20))
        }
        None => failure("etcd has none for this cluster", "xorcache init, or correct --cluster"),
    }
}

fn peers(config: &Config, registered: &[Registration]) -> Finding {
    if config.transport == Transport::Rdma {
        return ok("not tried, since they do not listen for TCP");
    }
    let others: Vec<_> = registered.iter().filter(|node| node.name != config.name).collect();
    let obstacle = |node: &Registration| {
        node.peer_addresses.iter().find_map(|address| {
            let error = TcpStream::connect_timeout(address, DIAL_TIMEOUT).err()?;
            Some(format!("{} at {address}: {error}", node.name))
        })
    };
    let obstacles: Vec<_> = at_once(others.clone(), obstacle).into_iter().flatten().collect();
    if obstacles.is_empty() {
        return ok(format!("the ports of all {} that have registered are open", others.len()));
    }
    failure(
        format!("cannot reach {}", obstacles.join("; ")),
        "start each, or `xorcache remove` it; open its ports; check its --peer and --advertise",
    )
}

/// Asks the node, since only it knows whether its links work.
pub fn health(admin: SocketAddr) -> Finding {
    let status: Status = match AdminFlags::at(admin).get("/status") {
        Ok(status) => status,
        Err(error) => {
            let fix = "start the node; if it runs, its log says what it waits for";
            return warning(format!("{error:#}"), fix);
        }
    };
    let is_well =
        |state| matches!(state, Running | Spare | Joining | Removing | Draining | Drained);
    let unwell = status.nodes.iter().filter(|node| !is_well(node.state));
    let unwell: String = unwell.map(|node| format!("; {} is {}", node.name, node.state)).collect();
    let text = format!("failures tolerated: {}{unwell}", status.tolerates);
    let fix = match &*unwell {
        "" => "wait for the rebuild or the resize: xorcache status --watch",
        _ => "start those nodes; if one runs, compare its secret and read its log",
    };
    match (status.serving, status.whole && unwell.is_empty()) {
        (true, true) => ok(format!("whole; {text}")),
        (true, false) => warning(text, fix),
        (false, _) => failure(format!("not serving every key; {text}"), fix),
    }
}

/// So that several dead hosts cost one timeout.
fn at_once<T: Send, R: Send>(items: Vec<T>, probe: impl Fn(T) -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|it| scope.spawn(|| probe(it))).collect();
        threads.into_iter().map(|thread| thread.join().expect("no probe panics")).collect()
    })
}
