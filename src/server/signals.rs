//! The signals that ask a process to stop.

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Catches SIGINT and SIGTERM from its creation on.
pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
    halt: Option<Signal>,
}

/// How a node is to stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// The cluster goes on, and should take its columns over.
    Leave,
    /// The whole cluster is stopping, so its columns go into snapshots only.
    Halt,
}

impl StopSignals {
    pub fn catch() -> Result<StopSignals> {
        Ok(StopSignals {
            interrupt: signal(SignalKind::interrupt()).context("cannot catch SIGINT")?,
            terminate: signal(SignalKind::terminate()).context("cannot catch SIGTERM")?,
            halt: None,
        })
    }

    /// Catches SIGUSR1 too, on which memcached also saves its items and stops.
    pub fn catch_halt(&mut self) -> Result<()> {
        self.halt = Some(signal(SignalKind::user_defined1()).context("cannot catch SIGUSR1")?);
        Ok(())
    }

    pub async fn next(&mut self) -> Stop {
        let (name, stop) = tokio::select! {
            _ = self.interrupt.recv() => ("SIGINT", Stop::Leave),
            _ = self.terminate.recv() => ("SIGTERM", Stop::Leave),
            Some(()) = async { self.halt.as_mut()?.recv().await } => ("SIGUSR1", Stop::Halt),
        };
        tracing::info!("stopping on {name}");
        stop
    }
}
