//! Running it where memcached ran: the same flags, files and sockets.

mod crowd;
mod service;
mod tls;

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::Command;

use crate::harness::{BINARY, Process, Scratch};

fn run(program: &str, args: &str) -> Process {
    Process::spawn(Command::new(program).args(args.split_whitespace()))
}

#[track_caller]
fn refused(args: &str, status: i32, cause: &str) {
    let mut process = run(BINARY, args);
    assert_eq!(process.wait_exit(), Some(status), "{args}");
    assert!(process.stderr().contains(cause), "no mention of {cause:?}");
}

fn path(files: &Scratch, name: &str) -> String {
    files.path(name).display().to_string()
}

/// Returns the file's path.
fn write(files: &Scratch, name: &str, contents: impl AsRef<[u8]>) -> String {
    fs::write(files.path(name), contents).unwrap();
    path(files, name)
}

/// The first line of the reply, on any kind of connection. Empty if there is none.
fn ask(mut stream: impl Read + Write, request: &str) -> String {
    let mut line = String::new();
    let _ = (stream.write_all(format!("{request}\r\n").as_bytes()))
        .and_then(|()| BufReader::new(stream).read_line(&mut line));
    line.trim_end().to_owned()
}
