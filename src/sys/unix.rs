//! Listening on a Unix socket.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::{io, thread};

use socket2::{Domain, SockAddr, Socket, Type};

use super::net::{BACKLOG, BIND_PAUSE, BIND_RETRIES};

/// Replaces a socket that nobody listens on, and no other file. To the reactor every listener is
/// a `TcpListener`; it does nothing with one that needs TCP.
pub fn listen(path: &Path, mode: u32) -> io::Result<TcpListener> {
    let address = SockAddr::unix(path)?;
    if let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("a file that is not a socket is in the way"));
        }
        wait_until_abandoned(&address)?;
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address)?;
    // Nobody can connect before `listen`, so the mode holds from the first client on.
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn wait_until_abandoned(address: &SockAddr) -> io::Result<()> {
    for _ in 0..BIND_RETRIES {
        let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        match probe.connect(address) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => return Ok(()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => thread::sleep(BIND_PAUSE),
        }
    }
    Err(io::Error::other("another process listens on it"))
}
