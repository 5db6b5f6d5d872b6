//! Running `xorcache`, and checking how a process ends and what it logs.

use std::process::Command;

use super::{Process, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_xorcache");

pub fn xorcache(args: &str) -> Process {
    Process::spawn(Command::new(BINARY).args(args.split_whitespace()))
}

/// Returns what it printed.
#[track_caller]
pub fn succeeds(mut process: Process) -> String {
    assert_eq!(process.wait_exit(), Some(0));
    process.stdout()
}

#[track_caller]
pub fn fails(mut process: Process, status: i32, cause: &str) {
    assert_eq!(process.wait_exit(), Some(status));
    assert!(process.stderr().contains(cause), "no mention of {cause:?}");
}

#[track_caller]
pub fn logs(process: &Process, words: &str) {
    wait_until(format!("the log to say {words:?}"), || process.stderr().contains(words));
}
