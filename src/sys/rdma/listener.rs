//! Taking an address on an RDMA device, or saying why that cannot be done.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use super::cm::{Channel, Id};
use super::device::{Device, Devices, port_down};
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
        Devices::list()?.usable()?;
        let mut listener = Listener { id: None, channel: Channel::new()?, address };
        listener.listen()?;
        listener.check_memlock(1)?;
        Ok(listener)
    }

    pub(super) fn listen(&mut self) -> io::Result<()> {
        let devices = Devices::list()?;
        devices.usable()?;
        let (id, ip) = (Id::bind(&self.channel, self.address)?, self.address.ip());
        match id.device() {
            // It would listen on every device.
            None if ip.is_unspecified() => {
                devices.iter().try_for_each(Device::check_kind).map_err(|cause| {
                    io::Error::other(format!(
                        "{cause}; listen on another device's address, not {ip}"
                    ))
                })?;
            }
            None => return Err(io::Error::other(format!("no RDMA device has the address {ip}"))),
            Some(device) if device.is_active(id.port()) => device.check_kind()?,
            Some(device) => return Err(port_down(&[device])),
        }
        id.listen()?;
        self.id = Some(id);
        Ok(())
    }

    /// Fails unless the rings of so many links can be registered at once.
    pub fn check_memlock(&self, links: usize) -> io::Result<()> {
        let devices = Devices::list()?;
        let device = self.id.as_ref().and_then(Id::device).map_or_else(|| devices.usable(), Ok)?;
        // SAFETY: the list keeps the device open.
        let rings = (0..links).map(|_| unsafe { Rings::new(device) });
        rings.collect::<io::Result<Vec<_>>>().map(drop)
    }
}
