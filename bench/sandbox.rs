//! Namespaces for users, mounts, processes and the network, with nothing named outside them.
//!
//! When their first process ends, however it does, the kernel removes all that is in them.

use std::process::{self, Command, Stdio};
use std::{env, io, thread};

use anyhow::{Context, Result, ensure};

/// A private file system, once inside.
pub const SCRATCH: &str = "/run";
/// This program, once inside, even if its directory is covered.
pub const PROGRAM: &str = "/proc/1/exe";
const INSIDE: &str = "XORCACHE_BENCH_SANDBOX";

/// Runs this process's command line again in new namespaces, where this call runs `work`.
pub fn enter(work: impl FnOnce() -> Result<()>) -> Result<()> {
    if env::var_os(INSIDE).is_none() || process::id() != 1 {
        return run_again();
    }
    // The process outside holds the other end, so this one never outlives it.
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1)
    });
    cover(SCRATCH)?;
    run(tool("ip").args(["link", "set", "lo", "up"]))?;
    // Whatever the host's default is, so that results compare.
    run(tool("ip").args("route change local 127.0.0.1 dev lo congctl cubic".split(' ')))?;
    work()
}

/// Puts an empty, private file system over a directory.
pub fn cover(directory: &str) -> Result<()> {
    run(tool("mount").args(["-n", "-t", "tmpfs", "scratch", directory]))
}

fn run_again() -> Result<()> {
    let mut child = tool("unshare")
        .args(["--user", "--map-root-user", "--mount-proc", "--net", "--pid", "--kill-child"])
        .arg(env::current_exe()?)
        .args(env::args_os().skip(1))
        .env(INSIDE, "1")
        .stdin(Stdio::piped())
        .spawn()
        .context("cannot run unshare, of util-linux")?;
    let _lifeline = child.stdin.take();
    let status = child.wait()?;
    ensure!(status.success(), "the benchmark failed in its namespaces ({status})");
    Ok(())
}

/// A system's program, which may be outside a plain user's search path.
pub fn tool(program: &str) -> Command {
    let mut path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    path.push(":/usr/sbin:/sbin");
    let mut command = Command::new(program);
    command.env("PATH", path).stdin(Stdio::null());
    command
}

/// Runs a command to its end. If it fails, the error has what it printed.
pub fn run(command: &mut Command) -> Result<()> {
    let output = command.output();
    let words = [command.get_program()].into_iter().chain(command.get_args());
    let line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
    let output = output.with_context(|| format!("cannot run `{line}`"))?;
    ensure!(
        output.status.success(),
        "`{line}`: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
