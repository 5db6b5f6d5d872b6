//! A node of a local cluster. Its standard input is its socket to the supervisor.

use std::convert::Infallible;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tokio::time::{self, MissedTickBehavior};

use super::channel::{self, FromChild, Launch, Receiver, Registered, Sender, Update};
use crate::cluster::{Node, Records, Registration, Report};
use crate::server::coordinator::{Coordinator, Reading, confirm_interval, ensure_registered};
use crate::server::orders::Order;
use crate::server::{Server, log};
use crate::sys::{self, clock};

/// Runs the node that the supervisor describes. An error that the supervisor could be told of is
/// not returned, since it would be printed twice.
pub fn run() -> Result<ExitCode> {
    // If the supervisor is gone already, its socket says so.
    sys::process::die_with_parent()?;
    // Having been run as /proc/self/exe, it would be listed as `exe`.
    sys::process::set_name(c"xorcache")?;
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let launch = read_launch(&socket).context("only `xorcache local` can start this command")?;
    log::start(&launch.config.name, launch.verbosity);
    let supervisor = Supervisor { socket: socket.try_clone()?, channel: None };
    let Err(error) = Server::bind(launch.config).and_then(|server| server.run(supervisor, || ()))
    else {
        return Ok(ExitCode::SUCCESS);
    };
    match (&socket).write_all(&channel::encode(&FromChild::Failed(format!("{error:#}")))) {
        Ok(()) => Ok(ExitCode::FAILURE),
        Err(_) => Err(error),
    }
}

fn read_launch(socket: &UnixStream) -> Result<Launch> {
    let mut line = String::new();
    BufReader::new(socket).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

/// The supervisor, as a child's coordinator.
struct Supervisor {
    socket: UnixStream,
    /// From registration on; it needs the control thread's runtime.
    channel: Option<(Node, Receiver, Sender)>,
}

impl Coordinator for Supervisor {
    async fn register(&mut self, registration: Registration) -> Result<(Node, Records)> {
        let (mut receiver, mut sender) = channel::open(self.socket.try_clone()?)?;
        sender.send(&FromChild::Register(registration)).await.context("lost the supervisor")?;
        let Registered { node, records } =
            receiver.receive().await.context("lost the supervisor")?;
        self.channel = Some((node, receiver, sender));
        Ok((node, records))
    }

    async fn follow(
        self,
        report: watch::Receiver<Option<Report>>,
        orders: mpsc::Receiver<Order>,
        reading: &watch::Sender<Reading>,
    ) -> Result<Infallible> {
        let (node, receiver, sender) = self.channel.context("not registered")?;
        let confirmations = time::interval(confirm_interval(&reading.borrow().records.spec));
        tokio::select! {
            failed = listen(node, receiver, reading) => failed,
            failed = speak(sender, report, orders, confirmations) => failed.context("lost the supervisor"),
        }
    }
}

async fn listen(
    node: Node,
    mut receiver: Receiver,
    reading: &watch::Sender<Reading>,
) -> Result<Infallible> {
    loop {
        let Update { records, asked_us } =
            receiver.receive().await.context("lost the supervisor")?;
        reading.send_modify(|reading| {
            if let Some(records) = records {
                reading.records = records;
            }
            reading.asked_us = asked_us;
        });
        let records = &reading.borrow().records;
        ensure_registered(node, records.members.get(&node.id).map(|it| &it.registration))?;
    }
}

async fn speak(
    mut sender: Sender,
    mut report: watch::Receiver<Option<Report>>,
    mut orders: mpsc::Receiver<Order>,
    mut confirmations: time::Interval,
) -> Result<Infallible> {
    confirmations.set_missed_tick_behavior(MissedTickBehavior::Delay);
    report.mark_changed();
    loop {
        tokio::select! {
            _ = confirmations.tick() => {
                sender.send(&FromChild::Confirm { asked_us: clock::mono_us() }).await?;
            }
            Some(order) = orders.recv() => sender.send(&FromChild::Order(order)).await?,
            changed = report.changed() => {
                changed?;
                let Some(latest) = report.borrow_and_update().clone() else { continue };
                sender.send(&FromChild::Report(latest)).await?;
                time::sleep(channel::PACE).await;
            }
        }
    }
}
