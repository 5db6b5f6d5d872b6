//! Where a process runs.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Host {
    pub ip: IpAddr,
    /// A process in the host's network namespace, unless that is the test's own.
    pub namespace_pid: Option<u32>,
}

impl Host {
    pub const LOOPBACK: Self = Self { ip: IpAddr::V4(Ipv4Addr::LOCALHOST), namespace_pid: None };

    /// `nsenter` does not fork, so the child's pid is that of `program`.
    pub fn command(&self, program: &str) -> Command {
        let Some(pid) = self.namespace_pid else { return Command::new(program) };
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &pid.to_string(), program]);
        command
    }

    /// `addr`'s port on this host.
    pub fn with_port_of(&self, addr: SocketAddr) -> SocketAddr {
        (self.ip, addr.port()).into()
    }
}
