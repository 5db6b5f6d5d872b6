//! The command line: one file per command.

mod bench;
mod local;
mod options;
mod serve;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::server::local::{CHILD_COMMAND, run_child};

#[derive(Parser)]
#[command(version, about, arg_required_else_help = true)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, one process per node
    Local(local::Arguments),
    /// Run a single unprotected cache, with memcached's flags
    Serve(serve::Arguments),
    /// Measure the throughput, latency and CPU use of any memcached server
    Bench(bench::Arguments),
    #[command(name = CHILD_COMMAND, hide = true)]
    LocalNode,
}

/// An error in what the user asked for, rather than in doing it. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct BadUsage(anyhow::Error);

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Local(arguments) => local::run(arguments),
        Command::Serve(arguments) => serve::run(arguments),
        Command::Bench(arguments) => bench::run(arguments),
        Command::LocalNode => match run_child() {
            Ok(status) => return status,
            Err(error) => Err(error),
        },
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xorcache: {error:#}");
            if error.is::<BadUsage>() { ExitCode::from(2) } else { ExitCode::FAILURE }
        }
    }
}
