//! Checks of the other nodes: that their ports are open, and that they take this node's secret.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::at_once;
use super::finding::{Finding, failure, ok, warning};
use crate::cli::admin::AdminFlags;
use crate::cli::options;
use crate::cluster::{Registration, Spec};
use crate::protocol::peer::{Handshake, Hello, Identity, NO_LANE, Refusal};
use crate::server::Config;
use crate::server::admin::proof::Foreign;
use crate::sys::Transport;

const TIMEOUT: Duration = Duration::from_secs(2);

pub fn ports(config: &Config, registered: &[Registration]) -> Finding {
    if config.transport == Transport::Rdma {
        return ok("not tried, since they do not listen for TCP");
    }
    let others: Vec<_> = registered.iter().filter(|node| node.name != config.name).collect();
    let obstacle = |node: &Registration| {
        node.peer_addresses.iter().find_map(|address| {
            let error = TcpStream::connect_timeout(address, TIMEOUT).err()?;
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

/// Proves the secret to every node that answers, this one too. `None` if none has registered.
pub fn handshakes(config: &Config, spec: &Spec, registered: &[Registration]) -> Option<Finding> {
    let greet = |node: &Registration| match (config.transport, node.peer_addresses.first()) {
        (Transport::Rdma, _) | (_, None) => {
            AdminFlags::at(node.admin_address).prove(&config.secret)
        }
        (_, Some(&address)) => shake_hands(address, node, spec, &config.secret),
    };
    let (mut accepted, mut refusals) = (0, Vec::new());
    for (node, outcome) in registered.iter().zip(at_once(registered.iter().collect(), greet)) {
        match outcome {
            Ok(()) => accepted += 1,
            Err(cause) if cause.is::<Refusal>() || cause.is::<Foreign>() => {
                refusals.push(format!("{}: {cause}", node.name))
            }
            // The check of the ports tells of that.
            Err(_) => {}
        }
    }
    let fault = format!("no link with {}", refusals.join("; "));
    Some(match (registered.len(), accepted, refusals.len()) {
        (0, ..) => return None,
        (_, 0, 0) => {
            warning("the secret is unchecked: no node answers", "run this again once one does")
        }
        (_, _, 0) => ok(format!("the secret is that of all {accepted} nodes that answer")),
        (_, 0, _) if config.secret.is_empty() => {
            warning(format!("without a secret, {fault}"), "give the node's --secret-file")
        }
        _ => failure(fault, "give every node the same --secret-file and release, and restart it"),
    })
}

/// The handshake of a link, but for no lane, so that no link comes of it.
fn shake_hands(address: SocketAddr, with: &Registration, spec: &Spec, secret: &[u8]) -> Result<()> {
    let hello = Hello {
        identity: Identity::of(spec),
        node: with.node,
        name: "xorcache doctor".into(),
        wants: Some((with.node, NO_LANE)),
        challenge: options::random()?,
    };
    let (mut handshake, mut bytes) = (Handshake::new(hello, secret), [0; 4096]);
    let (mut socket, start) = (TcpStream::connect_timeout(&address, TIMEOUT)?, Instant::now());
    socket.set_read_timeout(Some(TIMEOUT))?;
    loop {
        socket.write_all(&std::mem::take(&mut handshake.output))?;
        let len = socket.read(&mut bytes)?;
        if handshake.receive(&bytes[..len])?.is_some() {
            return Ok(());
        }
        ensure!(len > 0 && start.elapsed() < 2 * TIMEOUT, "the handshake did not finish");
    }
}
