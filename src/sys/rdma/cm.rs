//! rdma_cm: from IP addresses to connected queue pairs, on RoCE and InfiniBand alike.

use std::ffi::{CStr, c_int};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::{io, mem, ptr, slice};

use rdma_sys::rdma_cm_event_type::*;
use rdma_sys::{
    rdma_accept, rdma_ack_cm_event, rdma_bind_addr, rdma_cm_event, rdma_cm_id, rdma_conn_param,
    rdma_connect, rdma_create_event_channel, rdma_create_id, rdma_event_channel, rdma_event_str,
    rdma_get_cm_event, rdma_listen, rdma_port_space, rdma_resolve_addr, rdma_resolve_route,
    rdma_set_option,
};
use socket2::SockAddr;

use super::device::Device;
use super::handle::{Handle, set_nonblocking, succeed};

const BACKLOG: c_int = 1024;
const RESOLVE_MS: c_int = 2000;
/// A lost packet is sent again after 4.096 µs × 2^15, or 134 ms. The default can be 2 s.
const ACK_TIMEOUT: u8 = 15;
const RETRIES: u8 = 7;
/// `RDMA_OPTION_ID` and `RDMA_OPTION_ID_ACK_TIMEOUT`, which the bindings lack.
const ACK_TIMEOUT_OPTION: (c_int, c_int) = (0, 3);
/// Stands for the layout of the rings and of the credits.
const MAGIC: &[u8; 4] = b"XRD1";

/// Where the events of some ids arrive. They keep it open.
pub struct Channel(Handle<rdma_event_channel>);

// SAFETY: it is only a descriptor.
unsafe impl Sync for Channel {}

/// One end of a connection, or a listener.
pub struct Id {
    handle: Handle<rdma_cm_id>,
    _channel: Arc<Channel>,
}

// SAFETY: only the thread that reads its channel uses it. Others just keep it alive.
unsafe impl Sync for Id {}

/// Where the other end may write. Each end sends its own while connecting.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target {
    pub address: u64,
    pub key: u32,
}

pub enum Event {
    Request(Id, io::Result<Target>),
    Step(*mut rdma_cm_id, Step),
}

pub enum Step {
    AddressResolved,
    RouteResolved,
    /// Only the dialler gets a target with it.
    Established(io::Result<Target>),
    Disconnected,
    Failed(io::Error),
}

impl Channel {
    pub fn new() -> io::Result<Arc<Channel>> {
        // SAFETY: the channel is new.
        let handle = unsafe { Handle::new(rdma_create_event_channel(), "open rdma_cm") }?;
        set_nonblocking(handle.fd)?;
        Ok(Arc::new(Channel(handle)))
    }

    pub fn fd(&self) -> RawFd {
        self.0.fd
    }

    /// Acknowledges each event at once, since destroying an id waits for that.
    pub fn next_event(self: &Arc<Channel>) -> Option<Event> {
        loop {
            let mut raw = ptr::null_mut();
            // SAFETY: the channel is live, and so is the event until it is acknowledged.
            unsafe {
                if rdma_get_cm_event(self.0.raw(), &mut raw) != 0 {
                    return None;
                }
                let event = self.read(&*raw);
                rdma_ack_cm_event(raw);
                if event.is_some() {
                    return event;
                }
            }
        }
    }

    fn read(self: &Arc<Channel>, event: &rdma_cm_event) -> Option<Event> {
        let failed = |cause: &str| Step::Failed(io::Error::other(cause));
        let step = match event.event {
            RDMA_CM_EVENT_CONNECT_REQUEST => {
                // SAFETY: a request comes with a new id on this channel, which is ours to destroy.
                let handle = unsafe { Handle::new(event.id, "take a request") }.ok()?;
                let id = Id { handle, _channel: self.clone() };
                return Some(Event::Request(id, Target::of(event)));
            }
            RDMA_CM_EVENT_ADDR_RESOLVED => Step::AddressResolved,
            RDMA_CM_EVENT_ROUTE_RESOLVED => Step::RouteResolved,
            RDMA_CM_EVENT_ESTABLISHED => Step::Established(Target::of(event)),
            RDMA_CM_EVENT_DISCONNECTED => Step::Disconnected,
            RDMA_CM_EVENT_TIMEWAIT_EXIT => return None,
            RDMA_CM_EVENT_ADDR_ERROR => failed("no RDMA device here has a route to it"),
            RDMA_CM_EVENT_REJECTED => failed("it does not accept RDMA connections"),
            RDMA_CM_EVENT_DEVICE_REMOVAL => failed("the RDMA device was removed"),
            other => {
                // SAFETY: the call gives a static string for any number.
                let name = unsafe { CStr::from_ptr(rdma_event_str(other)) }.to_string_lossy();
                failed(&format!("{name}, status {}", event.status))
            }
        };
        Some(Event::Step(event.id, step))
    }
}

impl Id {
    fn new(channel: &Arc<Channel>) -> io::Result<Id> {
        let (mut raw, space) = (ptr::null_mut(), rdma_port_space::RDMA_PS_TCP);
        // SAFETY: the id is new, or stays null. It is dropped before its share of the channel.
        let handle = unsafe {
            rdma_create_id(channel.0.raw(), &mut raw, ptr::null_mut(), space);
            Handle::new(raw, "make an rdma_cm id")?
        };
        Ok(Id { handle, _channel: channel.clone() })
    }

    pub fn bind(channel: &Arc<Channel>, address: SocketAddr) -> io::Result<Id> {
        let (id, raw_address) = (Id::new(channel)?, SockAddr::from(address));
        // SAFETY: the id is live, and the address is only read.
        let bound = unsafe { rdma_bind_addr(id.raw(), raw_address.as_ptr().cast_mut().cast()) };
        succeed(bound, &format!("bind an RDMA device to {address}"))?;
        Ok(id)
    }

    pub fn listen(&self) -> io::Result<()> {
        // SAFETY: the id is live.
        succeed(unsafe { rdma_listen(self.raw(), BACKLOG) }, "listen by rdma_cm")
    }

    /// Known once it is bound to a device's address, or has resolved a peer's.
    pub fn device(&self) -> Option<Device<'_>> {
        // SAFETY: an id keeps its device open.
        unsafe { Device::new(self.handle.verbs) }
    }

    pub fn port(&self) -> u8 {
        self.handle.port_num
    }

    /// [`Step::AddressResolved`] follows.
    pub fn resolve(channel: &Arc<Channel>, address: SocketAddr) -> io::Result<Id> {
        let (id, address) = (Id::new(channel)?, SockAddr::from(address));
        let (from, to) = (ptr::null_mut(), address.as_ptr().cast_mut().cast());
        // SAFETY: the id is live, and the address is only read.
        succeed(unsafe { rdma_resolve_addr(id.raw(), from, to, RESOLVE_MS) }, "resolve it")?;
        Ok(id)
    }

    /// [`Step::RouteResolved`] follows. Where ibacm runs, the call can block for seconds.
    pub fn resolve_route(&self) -> io::Result<()> {
        // SAFETY: the id is live.
        succeed(unsafe { rdma_resolve_route(self.raw(), RESOLVE_MS) }, "resolve a route")
    }

    /// [`Step::Established`] follows.
    pub fn connect(&self, ours: Target) -> io::Result<()> {
        self.offer(ours, rdma_connect)
    }

    /// [`Step::Established`] follows.
    pub fn accept(&self, ours: Target) -> io::Result<()> {
        self.offer(ours, rdma_accept)
    }

    fn offer(
        &self,
        ours: Target,
        call: unsafe extern "C" fn(*mut rdma_cm_id, *mut rdma_conn_param) -> c_int,
    ) -> io::Result<()> {
        let greeting = [&MAGIC[..], &ours.address.to_le_bytes(), &ours.key.to_le_bytes()].concat();
        let mut parameters = rdma_conn_param {
            private_data: greeting.as_ptr().cast(),
            private_data_len: greeting.len() as u8,
            retry_count: RETRIES,
            // No reads, no atomics, and no retry for want of a receive: credits rule that out.
            // SAFETY: zero is valid for integers and raw pointers.
            ..unsafe { mem::zeroed() }
        };
        let ((level, name), mut timeout) = (ACK_TIMEOUT_OPTION, ACK_TIMEOUT);
        // SAFETY: the id is live, and the calls copy what they are given.
        let result = unsafe {
            // If this fails, the default holds.
            rdma_set_option(self.raw(), level, name, (&raw mut timeout).cast(), 1);
            call(self.raw(), &mut parameters)
        };
        succeed(result, "connect the queue pair")
    }

    pub fn raw(&self) -> *mut rdma_cm_id {
        self.handle.raw()
    }
}

impl Target {
    fn of(event: &rdma_cm_event) -> io::Result<Target> {
        // SAFETY: the events of connected ids hold this variant, with data of the stated length.
        let greeting = unsafe {
            let rdma_conn_param { private_data, private_data_len, .. } = event.param.conn;
            (!private_data.is_null())
                .then(|| slice::from_raw_parts(private_data.cast(), private_data_len.into()))
        };
        let target = greeting.and_then(Target::parse);
        target.ok_or_else(|| io::Error::other("it speaks another protocol over RDMA"))
    }

    fn parse(greeting: &[u8]) -> Option<Target> {
        let (address, rest) = greeting.strip_prefix(MAGIC)?.split_first_chunk()?;
        let key = u32::from_le_bytes(*rest.first_chunk()?);
        Some(Target { address: u64::from_le_bytes(*address), key })
    }
}
