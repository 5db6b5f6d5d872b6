//! Calls to a node's admin port, for the commands that operate a cluster.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use serde::de::DeserializeOwned;

use super::{BadUsage, files, local_secret, options};
use crate::server::admin::proof;

const DEFAULT_PORT: u16 = 11311;
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 256 << 20;

#[derive(Args)]
pub struct AdminFlags {
    /// The admin port of any node: HOST or HOST:PORT
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:11311")]
    admin: String,
    /// A file that holds the cluster's secret, which changes need [default: that of a cluster
    /// that `xorcache local` runs for you]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

/// For a command that changes one node.
#[derive(Args)]
pub struct NodeFlags {
    /// The node's name
    #[arg(value_parser = options::name)]
    pub node: String,
    #[command(flatten)]
    pub admin: AdminFlags,
}

impl NodeFlags {
    /// Returns once the coordinator has the order. `verb` is its route.
    pub fn order(&self, verb: &str) -> Result<()> {
        let answer = self.admin.post::<bool>(&format!("/{verb}?node={}", self.node));
        answer.map(drop).with_context(|| format!("cannot {verb} {}", self.node))
    }
}

impl AdminFlags {
    pub fn at(address: SocketAddr) -> AdminFlags {
        AdminFlags { admin: address.to_string(), secret_file: None }
    }

    /// The same flags, for another node.
    pub fn redirected(&self, address: SocketAddr) -> AdminFlags {
        AdminFlags { admin: address.to_string(), secret_file: self.secret_file.clone() }
    }

    /// The JSON that the node answers to a GET of `target`, a path with its query.
    pub fn get<T: DeserializeOwned>(&self, target: &str) -> Result<T> {
        call(self.connect()?, &format!("GET {target}"), "")
    }

    /// Likewise for a POST, which proves the cluster's secret.
    pub fn post<T: DeserializeOwned>(&self, target: &str) -> Result<T> {
        let socket = self.connect()?;
        let secret = self.secret(socket.peer_addr()?).map_err(BadUsage)?;
        self.post_with(socket, &secret, target)
    }

    /// Fails with [`proof::Foreign`] if the node has another secret.
    pub fn prove(&self, secret: &[u8]) -> Result<()> {
        match self.post_with::<bool>(self.connect()?, secret, "/secret") {
            Err(error) if error.to_string() == proof::Foreign.to_string() => bail!(proof::Foreign),
            answer => answer.map(drop),
        }
    }

    fn post_with<T: DeserializeOwned>(
        &self,
        socket: TcpStream,
        secret: &[u8],
        target: &str,
    ) -> Result<T> {
        let nonce: String = call(socket, "GET /nonce", "")?;
        let proof = proof::authorization(secret, &nonce.escape_debug().to_string(), target);
        let headers = format!("Authorization: {proof}\r\nContent-Length: 0\r\n");
        call(self.connect()?, &format!("POST {target}"), &headers)
    }

    fn connect(&self) -> Result<TcpStream> {
        let addresses = options::resolve(&self.admin, DEFAULT_PORT).context("--admin");
        let addresses = addresses.map_err(BadUsage)?;
        let mut attempts = addresses.iter().map(|to| TcpStream::connect_timeout(to, TIMEOUT));
        let first = attempts.next().context("--admin names no address")?;
        first.or_else(|error| attempts.flatten().next().ok_or(error)).with_context(|| {
            format!("cannot reach a node's admin port at {} (--admin names another)", self.admin)
        })
    }

    fn secret(&self, address: SocketAddr) -> Result<Vec<u8>> {
        let path = self.secret_file.clone().or_else(|| local_secret::find(address));
        files::read_secret(&path.context("this needs the cluster's secret: give --secret-file")?)
    }
}

/// The node's own words are the error if it refuses.
fn call<T: DeserializeOwned>(mut socket: TcpStream, request: &str, headers: &str) -> Result<T> {
    let (address, mut reply) = (socket.peer_addr()?, Vec::new());
    let head =
        format!("{request} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n{headers}\r\n");
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.write_all(head.as_bytes())?;
    let read = socket.take(MAX_REPLY_BYTES).read_to_end(&mut reply);
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut response = httparse::Response::new(&mut headers);
    let body = match (response.parse(&reply), read) {
        (Ok(httparse::Status::Complete(head_bytes)), Ok(_)) => &reply[head_bytes..],
        _ => bail!("{address} gave no answer in HTTP; is it the port for clients?"),
    };
    if response.code != Some(200) {
        bail!("{}", String::from_utf8_lossy(body).trim().replace(char::is_control, " "));
    }
    serde_json::from_slice(body).with_context(|| format!("{address} gave a strange answer"))
}
