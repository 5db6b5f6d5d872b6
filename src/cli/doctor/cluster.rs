//! Checks against the cluster: its definition, and the running node's own opinion.

use std::net::SocketAddr;

use super::finding::{Finding, failure, ok, warning};
use crate::cli::admin::AdminFlags;
use crate::cli::serve::Limits;
use crate::cluster::Spec;
use crate::server::admin::status::NodeState::{
    Drained, Draining, Joining, Removing, Running, Spare,
};
use crate::server::admin::status::Status;

pub fn limits(asked: &Limits, spec: &Spec) -> Finding {
    match asked.overruled_by(spec).join("; ") {
        faults if faults.is_empty() => ok("no flag contradicts the definition"),
        faults => failure(faults, "leave those flags out, or define another cluster with them"),
    }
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
    let warnings: String = status.warnings.iter().map(|warning| format!("; {warning}")).collect();
    let text = format!("failures tolerated: {}{unwell}{warnings}", status.tolerates);
    let fix = match (&*unwell, &*warnings) {
        ("", "") => "wait for the rebuild or the resize: xorcache status --watch",
        ("", _) => "mend what the other checks name, and read the node's log",
        _ => "start those nodes; if one runs, compare its secret and read its log",
    };
    match status.alarm() {
        Some(alarm) => failure(format!("{alarm}; {text}"), fix),
        None if status.whole && unwell.is_empty() && warnings.is_empty() => {
            ok(format!("whole; {text}"))
        }
        None => warning(text, fix),
    }
}
