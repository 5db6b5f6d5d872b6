//! The command line: one file per command.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(version, about, arg_required_else_help = true)]
struct Arguments {}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    Arguments::parse();
    ExitCode::SUCCESS
}
