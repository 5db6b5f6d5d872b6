//! What a supervisor and its child say to each other: lines of JSON on a socket pair.

use std::io;
use std::os::unix::net;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::net::UnixStream;

use crate::cluster::{Node, Records, Registration, Report};
use crate::server::Config;
use crate::server::orders::Order;

const MAX_LINE_BYTES: u64 = 256 << 20;
/// The pause after sending a report or the records, in which further changes gather.
pub const PACE: Duration = Duration::from_millis(2);

/// The supervisor's first line. It sends no other until the child has registered.
#[derive(Serialize, Deserialize)]
pub struct Launch {
    pub config: Config,
    pub verbosity: u8,
}

/// The supervisor's answer to [`FromChild::Register`].
#[derive(Serialize, Deserialize)]
pub struct Registered {
    pub node: Node,
    pub records: Records,
}

/// Each later line of the supervisor's.
#[derive(Serialize, Deserialize)]
pub struct Update {
    /// `None`: as last sent.
    pub records: Option<Records>,
    /// The last [`FromChild::Confirm`] that came before the records were read.
    pub asked_us: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub enum FromChild {
    Register(Registration),
    Report(Report),
    Order(Order),
    Confirm {
        asked_us: u64,
    },
    /// Why it is about to exit.
    Failed(String),
}

pub struct Receiver {
    socket: BufReader<ReadHalf<UnixStream>>,
    line: Vec<u8>,
}

pub struct Sender(WriteHalf<UnixStream>);

pub fn open(socket: net::UnixStream) -> io::Result<(Receiver, Sender)> {
    socket.set_nonblocking(true)?;
    // The half from `into_split` would shut the socket when dropped, before a child's last words.
    let (read, write) = tokio::io::split(UnixStream::from_std(socket)?);
    Ok((Receiver { socket: BufReader::new(read), line: Vec::new() }, Sender(write)))
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).expect("every message has a JSON form");
    line.push(b'\n');
    line
}

impl Receiver {
    /// Loses nothing if it is cancelled.
    pub async fn receive<M: DeserializeOwned>(&mut self) -> Result<M> {
        let room_bytes = MAX_LINE_BYTES - self.line.len() as u64;
        (&mut self.socket).take(room_bytes).read_until(b'\n', &mut self.line).await?;
        ensure!(self.line.ends_with(b"\n"), "the channel has closed");
        serde_json::from_slice(&std::mem::take(&mut self.line)).context("a malformed message")
    }
}

impl Sender {
    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.0.write_all(&encode(message)).await
    }
}
