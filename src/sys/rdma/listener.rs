//! Taking an address on an RDMA device, or saying why that cannot be done.

use std::ffi::CStr;
use std::net::SocketAddr;
use std::ptr::NonNull;
use std::sync::Arc;
use std::{io, mem, slice};

use rdma_sys::{
    ibv_context, ibv_device_attr, ibv_get_device_name, ibv_port_attr, ibv_port_state,
    ibv_query_device, ibv_query_port, rdma_free_devices, rdma_get_devices,
};

use super::cm::{Channel, Id};
use super::rings::Rings;

/// Requests wait here until a [`Fabric`](super::Fabric) takes it over.
pub struct Listener {
    /// `None` while its device is gone.
    pub(super) id: Option<Id>,
    pub(super) channel: Arc<Channel>,
    pub(super) address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Listener> {
        // First, since without a device there may be no rdma_cm either.
        Devices::list()?.active()?;
        let mut listener = Listener { id: None, channel: Channel::new()?, address };
        listener.listen()?;
        listener.check_memlock(1)?;
        Ok(listener)
    }

    pub(super) fn listen(&mut self) -> io::Result<()> {
        Devices::list()?.active()?;
        let (id, ip) = (Id::listen(&self.channel, self.address)?, self.address.ip());
        match NonNull::new(id.handle.verbs) {
            None if ip.is_unspecified() => {}
            None => return Err(io::Error::other(format!("no RDMA device has the address {ip}"))),
            Some(device) if is_active(device, id.handle.port_num) => {}
            Some(device) => return Err(port_down(&[device])),
        }
        self.id = Some(id);
        Ok(())
    }

    /// Fails unless the rings of so many links can be registered at once.
    pub fn check_memlock(&self, links: usize) -> io::Result<()> {
        let device = self.id.as_ref().and_then(|id| NonNull::new(id.handle.verbs));
        let devices = Devices::list()?;
        let device = device.map_or_else(|| devices.active(), Ok)?;
        // SAFETY: the list keeps the device open.
        let rings = (0..links).map(|_| unsafe { Rings::new(device) });
        rings.collect::<io::Result<Vec<_>>>().map(drop)
    }
}

/// This host's devices. They stay open while it lives.
struct Devices {
    list: NonNull<*mut ibv_context>,
    len: usize,
}

impl Devices {
    fn list() -> io::Result<Devices> {
        let mut len = 0;
        // SAFETY: `len` is valid for the call to write.
        let list = NonNull::new(unsafe { rdma_get_devices(&mut len) }).ok_or_else(no_device)?;
        Ok(Devices { list, len: len as usize })
    }

    /// One with a port that is up.
    fn active(&self) -> io::Result<NonNull<ibv_context>> {
        // SAFETY: the list is as long as librdmacm said.
        let all = unsafe { slice::from_raw_parts(self.list.as_ptr(), self.len) };
        let all: Vec<_> = all.iter().copied().filter_map(NonNull::new).collect();
        let is_up = |&device: &_| (1..=ports(device)).any(|port| is_active(device, port));
        let found = all.iter().copied().find(is_up);
        found.ok_or_else(|| if all.is_empty() { no_device() } else { port_down(&all) })
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        // SAFETY: the list came from `rdma_get_devices`.
        unsafe { rdma_free_devices(self.list.as_ptr()) }
    }
}

fn ports(device: NonNull<ibv_context>) -> u8 {
    // SAFETY: the device is open. Zero is valid for the attributes, and stays if the call fails.
    unsafe {
        let mut attributes: ibv_device_attr = mem::zeroed();
        ibv_query_device(device.as_ptr(), &mut attributes);
        attributes.phys_port_cnt
    }
}

fn is_active(device: NonNull<ibv_context>, port: u8) -> bool {
    // SAFETY: as in `ports`. The call fills in a prefix of the attributes.
    unsafe {
        let mut attributes: ibv_port_attr = mem::zeroed();
        ibv_query_port(device.as_ptr(), port, (&raw mut attributes).cast());
        attributes.state == ibv_port_state::IBV_PORT_ACTIVE
    }
}

fn no_device() -> io::Error {
    io::Error::new(
        io::ErrorKind::Unsupported,
        "no RDMA device; `rdma link` should list one, with its files in /dev/infiniband",
    )
}

fn port_down(devices: &[NonNull<ibv_context>]) -> io::Error {
    // SAFETY: the devices are open, and each has a name that lasts as long.
    let name = |device: &NonNull<ibv_context>| unsafe {
        CStr::from_ptr(ibv_get_device_name(device.as_ref().device)).to_string_lossy().into_owned()
    };
    let names: Vec<_> = devices.iter().map(name).collect();
    io::Error::other(format!("RDMA port down on {}; see `rdma link`", names.join(", ")))
}
