//! The supervisor's dealings with one node: starting it, serving it, and seeing it end.

use std::convert::Infallible;
use std::future;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::CHILD_COMMAND;
use super::channel::{self, FromChild, Launch, Receiver, Registered, Sender, Update};
use super::supervisor::Cluster;
use crate::cluster::{Node, NodeId, Records};
use crate::server::coordinator::confirm_interval;
use crate::sys::daemon;

const RESTART_DELAY: Duration = Duration::from_secs(1);
/// How long a child that has left its channel has to exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);
/// How late a child may be with its next word before its report no longer counts.
const SILENCE: Duration = Duration::from_secs(2);

/// One node's process.
pub struct Keeper {
    launch: Launch,
    child: Child,
    receiver: Receiver,
    sender: Sender,
}

impl Keeper {
    pub fn start(launch: Launch) -> Result<Keeper> {
        let (child, receiver, sender) = spawn()?;
        Ok(Keeper { launch, child, receiver, sender })
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap_or_default()
    }

    /// Keeps the node running until the cluster stops. Fails if it ends before the cluster is ready.
    pub async fn run(mut self, cluster: Rc<Cluster>) -> Result<()> {
        let result = tokio::select! {
            result = self.keep(&cluster) => result,
            () = cluster.stopping() => Ok(()),
        };
        self.child.kill().await?;
        result
    }

    async fn keep(&mut self, cluster: &Cluster) -> Result<()> {
        let name = self.launch.config.name.clone();
        loop {
            let last_words = self.converse(cluster).await.ok();
            if timeout(EXIT_TIMEOUT, self.child.wait()).await.is_err() {
                self.child.start_kill()?;
            }
            let status = self.child.wait().await?;
            // Only now is it certain that the node answers no one.
            cluster.mark_exited(NodeId::of(&name));
            let cause = last_words.unwrap_or_else(|| status.to_string());
            if cluster.is_halting() {
                ensure!(status.success(), "{name} did not stop cleanly: {cause}");
                return Ok(());
            }
            if !cluster.is_ready() {
                bail!("{name} could not start: {cause}");
            }
            tracing::warn!("{name} has ended: {cause}");
            let is_wanted = || {
                cluster.restarts && !cluster.is_halting() && !cluster.is_removed(NodeId::of(&name))
            };
            if is_wanted() {
                sleep(RESTART_DELAY).await;
            }
            if !is_wanted() {
                return Ok(());
            }
            self.restart().await;
        }
    }

    async fn restart(&mut self) {
        let name = &self.launch.config.name;
        (self.child, self.receiver, self.sender) = loop {
            match spawn() {
                Ok(spawned) => break spawned,
                Err(error) => tracing::error!("{name}: {error:#}"),
            }
            sleep(RESTART_DELAY).await;
        };
        tracing::info!("restarted {name}, empty, as pid {}", self.pid());
    }

    /// Returns the cause if the child says why it fails, and an error if it just goes.
    async fn converse(&mut self, cluster: &Cluster) -> Result<String> {
        self.sender.send(&self.launch).await?;
        let node = match self.receiver.receive().await? {
            FromChild::Register(registration) => cluster.register(registration),
            FromChild::Failed(cause) => return Ok(cause),
            _ => bail!("the child spoke before it registered"),
        };
        let asked_us = watch::Sender::new(None);
        let speaking = async {
            let _ = speak(&mut self.sender, node, cluster.records(), asked_us.subscribe()).await;
            // The child is gone, but its last words may be still unread.
            future::pending().await
        };
        let halting = async {
            cluster.halting().await;
            self.child.id().into_iter().for_each(daemon::halt);
            future::pending().await
        };
        tokio::select! {
            ended = halting => ended,
            ended = listen(&mut self.receiver, node, cluster, &asked_us) => ended,
            ended = speaking => ended,
        }
    }
}

fn spawn() -> Result<(Child, Receiver, Sender)> {
    let (ours, theirs) = UnixStream::pair().context("cannot make a socket pair")?;
    let (receiver, sender) = channel::open(ours)?;
    // This very binary, even if its file has been replaced since.
    let child = Command::new("/proc/self/exe")
        .arg0("xorcache")
        .arg(CHILD_COMMAND)
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        // Ctrl-C is for the supervisor alone: nodes that all leave at once wait for each other.
        .process_group(0)
        .spawn();
    Ok((child.context("cannot start a node's process")?, receiver, sender))
}

async fn listen(
    receiver: &mut Receiver,
    node: Node,
    cluster: &Cluster,
    asked: &watch::Sender<Option<u64>>,
) -> Result<String> {
    let patience = confirm_interval(&cluster.records().borrow().spec) + SILENCE;
    let mut report = None;
    loop {
        let Ok(message) = timeout(patience, receiver.receive()).await else {
            cluster.set_report(node, None);
            continue;
        };
        match message? {
            FromChild::Report(latest) => report = Some(latest),
            FromChild::Order(order) => cluster.obey(order),
            FromChild::Confirm { asked_us } => drop(asked.send_replace(Some(asked_us))),
            FromChild::Failed(cause) => return Ok(cause),
            FromChild::Register(_) => bail!("the child registered twice"),
        }
        cluster.set_report(node, report.as_ref());
    }
}

/// A child that does not read holds up only this, and then gets the latest records, not all.
async fn speak(
    sender: &mut Sender,
    node: Node,
    mut records: watch::Receiver<Records>,
    mut asked_us: watch::Receiver<Option<u64>>,
) -> Result<Infallible> {
    let registered = Registered { node, records: records.borrow_and_update().clone() };
    sender.send(&registered).await?;
    loop {
        let is_news = tokio::select! {
            changed = records.changed() => changed.map(|()| true)?,
            changed = asked_us.changed() => changed.and_then(|()| records.has_changed())?,
        };
        // One thread makes every change, so this read is linearizable and follows the question.
        let update = Update {
            asked_us: *asked_us.borrow_and_update(),
            records: is_news.then(|| records.borrow_and_update().clone()),
        };
        sender.send(&update).await?;
        sleep(channel::PACE).await;
    }
}
