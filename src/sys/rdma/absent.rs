//! Stands in for RDMA in a build without it. No listener can be had, and so no fabric.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use super::Event;
use super::network::Dialled;
use crate::node::Stream;
use crate::output::Output;

pub enum Listener {}

impl Listener {
    pub fn bind(_: SocketAddr) -> io::Result<Listener> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "built without the feature `rdma`"))
    }

    pub fn check_memlock(&self, _: usize) -> io::Result<()> {
        match *self {}
    }
}

pub enum Fabric {}

impl Fabric {
    pub fn new(listener: Listener, _: u64) -> io::Result<(Fabric, OwnedFd)> {
        match listener {}
    }

    pub fn dial(&mut self, _: SocketAddr, _: Stream) -> usize {
        match *self {}
    }

    pub fn next_dialled(&mut self) -> Option<Dialled> {
        match *self {}
    }

    pub fn arrival(&self) -> Option<usize> {
        match *self {}
    }

    pub fn open(&mut self, _: usize, _: Stream) {}

    pub fn send(&mut self, _: usize, _: impl FnOnce(&mut Output)) -> bool {
        match *self {}
    }

    pub fn finish(&mut self, _: usize) {}

    pub fn close(&mut self, _: usize) {}

    pub fn prepare(&mut self, _: u64) -> u64 {
        match *self {}
    }

    pub fn poll(&mut self, _: bool) {}

    pub fn next_event(&mut self) -> Option<Event<'_, Stream>> {
        match *self {}
    }
}
