//! The servers that a benchmark starts.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::sys;

/// How long a server may take over anything that should be quick.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// A child that is killed when this is dropped.
pub struct Process(Child);

impl Process {
    pub fn start(command: &mut Command, log: &File) -> Result<Self> {
        let child = command.stdout(log.try_clone()?).stderr(log.try_clone()?).spawn();
        child.map(Self).with_context(|| format!("cannot run {:?}", command.get_program()))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn kill(&mut self) -> Result<()> {
        Ok(self.0.kill()?)
    }

    pub fn wait_listening(&mut self, address: SocketAddr) -> Result<()> {
        wait_until(&format!("a listener on {address}"), || {
            ensure!(self.0.try_wait()?.is_none(), "it exited; see the log");
            Ok(TcpStream::connect(address).is_ok())
        })
    }

    /// Lets all its threads run wherever this one may.
    pub fn unpin(&self) -> Result<()> {
        for task in fs::read_dir(format!("/proc/{}/task", self.id()))? {
            sys::process::share_cpus_with(task?.file_name().to_string_lossy().parse()?)?;
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !holds()? {
        ensure!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
