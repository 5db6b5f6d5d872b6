//! What a node tells systemd: that it is ready, that its workers turn, and that it stops.

use std::convert::Infallible;
use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, future, io, process};

use tokio::time::sleep;

use super::worker::Workers;

/// So that one late meal does not end the node.
const MEALS_PER_PERIOD: u32 = 4;

/// The service manager. Without one, every call does nothing.
pub struct Manager(Option<(UnixDatagram, SocketAddr)>);

impl Manager {
    pub fn from_environment() -> Manager {
        let opened = env::var_os("NOTIFY_SOCKET").map(|name| open(&name)).transpose();
        Manager(opened.unwrap_or_else(|error| {
            tracing::warn!("cannot use NOTIFY_SOCKET: {error}");
            None
        }))
    }

    /// Sets the line that `systemctl status` shows.
    pub fn waiting(&self, cause: &str) {
        self.send(&format!("STATUS=waiting: {cause}"));
    }

    pub fn ready(&self) {
        self.send("READY=1\nSTATUS=serving");
    }

    pub fn stopping(&self) {
        self.send("STOPPING=1\nSTATUS=handing over");
    }

    /// Feeds the watchdog, but only while every worker has turned since the last meal. The health
    /// of the cluster plays no part: a restart empties the node, which would make that worse.
    pub async fn feed_watchdog(&self, workers: &Workers) -> Infallible {
        let Some(period) = watchdog_period() else { return future::pending().await };
        let interval = period / MEALS_PER_PERIOD;
        loop {
            sleep(interval).await;
            match workers.most_stalled() {
                (_, stalled) if stalled <= interval => self.send("WATCHDOG=1"),
                (core, stalled) => tracing::error!(
                    "worker {core} has been stuck for {stalled:.1?}, so the watchdog is not fed"
                ),
            }
        }
    }

    fn send(&self, state: &str) {
        if let Some((socket, address)) = &self.0
            && let Err(error) = socket.send_to_addr(state.as_bytes(), address)
        {
            tracing::warn!("cannot tell the service manager {state:?}: {error}");
        }
    }
}

fn open(name: &OsStr) -> io::Result<(UnixDatagram, SocketAddr)> {
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    // The control thread has failovers to attend to, whatever the manager is doing.
    socket.set_write_timeout(Some(Duration::from_millis(50)))?;
    Ok((socket, address))
}

/// `None` unless the watchdog is for this very process.
fn watchdog_period() -> Option<Duration> {
    let number = |name| env::var(name).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(process::id()));
    number("WATCHDOG_USEC").filter(|&us| is_ours && us > 0).map(Duration::from_micros)
}
