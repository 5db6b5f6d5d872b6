//! A real etcd for tests: one member, on loopback.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use super::Access;

pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Server {
    process: Child,
    address: SocketAddr,
    data: PathBuf,
}

impl Server {
    pub fn start() -> Server {
        let ports = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [address, peer] = ports.map(|port| port.local_addr().unwrap());
        let data = env::temp_dir().join(format!("xorcache-etcd-{}", fastrand::u64(..)));
        let flags = format!(
            "--listen-client-urls http://{address} --advertise-client-urls http://{address} \
             --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
             --initial-cluster default=http://{peer} --data-dir"
        );
        let mut command = Command::new("etcd");
        command.args(flags.split_whitespace()).arg(&data).stderr(Stdio::null());
        let process = command.spawn().expect("cannot run etcd (`make test` installs it)");
        let (server, start) = (Server { process, address, data }, Instant::now());
        while !server.call("GET /health", "").is_ok_and(|reply| reply.contains(r#":"true""#)) {
            assert!(start.elapsed() < PATIENCE, "etcd does not start");
            thread::sleep(Duration::from_millis(20));
        }
        server
    }

    pub fn access(&self) -> Access {
        let endpoints = vec![self.address.to_string().parse().unwrap()];
        Access { endpoints, ca_file: None, identity_files: None, login: None }
    }

    /// Writes a key that is no cluster's, as another user of the same etcd would.
    pub fn write_elsewhere(&self) {
        assert!(self.call("POST /v3/kv/put", r#"{"key":"YQ=="}"#).unwrap().contains("revision"));
    }

    pub fn metrics<const N: usize>(&self, names: [&str; N]) -> [f64; N] {
        let metrics = self.call("GET /metrics", "").unwrap();
        names.map(|name| {
            let value = metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            value.unwrap_or_else(|| panic!("etcd has no metric {name}")).parse().unwrap()
        })
    }

    fn call(&self, request: &str, body: &str) -> io::Result<String> {
        let (mut socket, mut reply) = (TcpStream::connect(self.address)?, String::new());
        socket.set_read_timeout(Some(PATIENCE))?;
        let head = format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len());
        socket.write_all((head + body).as_bytes())?;
        socket.read_to_string(&mut reply).map(|_| reply)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait(), fs::remove_dir_all(&self.data));
    }
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}
