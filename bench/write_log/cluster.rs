//! The cluster that the benchmark runs against.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use anyhow::{Context, Result, ensure};
use core_affinity::{CoreId, get_core_ids, set_for_current};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const SEED: &str = "127.0.0.1:15400";
const PORT: u16 = 15_400;
const NODES: u16 = 6;

/// It is killed, and its snapshots removed, when this is dropped.
pub struct Cluster {
    supervisor: Child,
    directory: PathBuf,
}

impl Cluster {
    pub fn start() -> Result<Cluster> {
        let directory = env::temp_dir().join(format!("xorcache-write-log-{}", process::id()));
        let mut cluster = Cluster { supervisor: launch(&directory)?, directory };
        let output = cluster.supervisor.stdout.take().context("no output")?;
        let line = BufReader::new(output).lines().next().transpose()?;
        ensure!(
            line.is_some_and(|line| line.starts_with("ready")),
            "`xorcache local` did not start"
        );
        Ok(cluster)
    }

    /// Sends SIGKILL to every process, and starts again without waiting for the restore.
    pub fn crash_and_restart(&mut self) -> Result<()> {
        self.supervisor.kill()?;
        self.supervisor.wait()?;
        self.supervisor = launch(&self.directory)?;
        Ok(())
    }

    /// A field of `stats`, summed over the nodes.
    pub async fn total(&self, field: &str) -> Result<usize> {
        let mut total = 0;
        for port in PORT..PORT + NODES {
            let (mut node, mut stats) =
                (TcpStream::connect(("127.0.0.1", port)).await?, String::new());
            node.write_all(b"stats\r\nquit\r\n").await?;
            node.read_to_string(&mut stats).await?;
            let figure =
                stats.lines().find_map(|line| line.strip_prefix("STAT ")?.strip_prefix(field));
            total += figure.context("a field is missing")?.trim().parse::<usize>()?;
        }
        Ok(total)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.supervisor.kill().and_then(|()| self.supervisor.wait());
        let _ = fs::remove_dir_all(&self.directory);
    }
}

/// Moves this thread to one of the CPUs that it began with, unless all are to be shared.
fn pin(number: usize) -> Result<()> {
    static CPUS: LazyLock<Vec<CoreId>> = LazyLock::new(|| get_core_ids().unwrap_or_default());
    if env::args().all(|argument| argument != "--shared") {
        let is_pinned = CPUS.get(number).is_some_and(|&cpu| set_for_current(cpu));
        ensure!(is_pinned, "it takes two CPUs, one for the nodes and one for the client");
    }
    Ok(())
}

fn launch(directory: &Path) -> Result<Child> {
    // The last cluster's nodes die a moment after their supervisor.
    let is_free = || (PORT..PORT + 400).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    let started = Instant::now();
    while !is_free() {
        ensure!(started.elapsed() < Duration::from_secs(5), "the ports from {PORT} are in use");
        thread::sleep(Duration::from_millis(10));
    }
    let binary = env::current_exe()?.with_file_name("../xorcache");
    let mut command = Command::new(&binary);
    command.args(["local", "--snapshot-interval", "1h", "-p", &PORT.to_string(), "--data-dir"]);
    // The nodes inherit this thread's CPU.
    pin(0)?;
    let child = command.arg(directory).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
    pin(1)?;
    child.with_context(|| format!("cannot run {binary:?}"))
}
