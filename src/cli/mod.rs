//! The command line: one file per command.

mod admin;
mod bench;
mod clients;
mod definition;
mod doctor;
mod drain;
mod etcd;
mod files;
mod init;
mod invocation;
mod local;
mod local_resize;
mod local_secret;
mod manual;
mod options;
mod patience;
mod plan;
mod remove;
mod resizing;
mod scrub;
mod serve;
mod snapshot;
mod snapshot_flags;
mod status;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::server::Removed;
use crate::server::local::{CHILD_COMMAND, run_child};

const EPILOGUE: &str = "\
The exit status is 0 for success, 2 for bad usage or configuration, and 1 for any other failure.
The manual is in /usr/share/doc/xorcache/, or in docs/ beside the source.";

#[derive(Parser)]
#[command(version, about, arg_required_else_help = true, after_help = EPILOGUE)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, one process per node
    Local(local::Arguments),
    /// Define a cluster in etcd
    Init(init::Arguments),
    /// Run one node of a cluster, or a single unprotected cache, with memcached's flags
    Serve(Box<serve::Arguments>),
    /// Show a cluster's nodes, groups and redundancy
    Status(status::Arguments),
    /// Move a node's shards to a spare, with no loss of redundancy
    Drain(admin::NodeFlags),
    /// Take nodes out of the cluster, and shrink it if they have seats
    Remove(remove::Arguments),
    /// Show what adding or removing nodes would move
    Plan(plan::Arguments),
    /// Check all parity and checksums while the cluster serves, and repair what is wrong
    Scrub(admin::AdminFlags),
    /// Write a snapshot of every column now, and wait until all are on disk
    Snapshot(admin::AdminFlags),
    /// Measure the throughput, latency and CPU use of any memcached server
    Bench(bench::Arguments),
    /// Check this host, etcd and the peers, and say how to mend what is wrong
    ///
    /// It takes the flags of `serve`, and checks the node that they describe. Without any, it reads
    /// /etc/xorcache/xorcache.toml if that exists. Warnings alone leave the exit status 0.
    #[command(mut_args = doctor::hide_if_unchecked)]
    Doctor(Box<serve::Arguments>),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    Man { directory: PathBuf },
    #[command(name = CHILD_COMMAND, hide = true)]
    LocalNode,
}

/// An error in what the user asked for, rather than in doing it. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct BadUsage(anyhow::Error);

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = Arguments::command().get_matches_from(invocation::arguments());
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let given = matches.subcommand().map_or(&matches, |(_, given)| given);
    let result = match arguments.command {
        Command::Local(arguments) => local::run(arguments),
        Command::Init(arguments) => init::run(arguments),
        Command::Serve(arguments) => serve::run(*arguments, given),
        Command::Status(arguments) => status::run(arguments),
        Command::Drain(arguments) => drain::run(arguments),
        Command::Remove(arguments) => remove::run(arguments),
        Command::Plan(arguments) => plan::run(arguments),
        Command::Scrub(arguments) => scrub::run(&arguments),
        Command::Snapshot(arguments) => snapshot::run(&arguments),
        Command::Bench(arguments) => bench::run(arguments),
        Command::Doctor(arguments) => doctor::run(*arguments, given),
        Command::Completions { shell } => manual::print_completions(Arguments::command(), shell),
        Command::Man { directory } => manual::write_pages(Arguments::command(), &directory),
        Command::LocalNode => match run_child() {
            Ok(status) => return status,
            Err(error) => Err(error),
        },
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<Removed>() => {
            eprintln!("xorcache: {error}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("xorcache: {error:#}");
            if error.is::<BadUsage>() { ExitCode::from(2) } else { ExitCode::FAILURE }
        }
    }
}

/// Writes to standard output. Unlike `print!`, it does not panic if that is closed.
fn say(text: &str) -> Result<()> {
    io::stdout().write_all(text.as_bytes()).context("cannot write to standard output")
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
