//! A client connection that writes down all it sees.

use std::collections::VecDeque;

use serde::de::DeserializeOwned;

use super::dialect::Dialect;
use super::history::{History, Request};
use super::network::Machine;
use crate::frame;
use crate::slots::slot_of;

#[derive(Default)]
pub struct Client {
    /// Numbers in the history.
    unanswered: VecDeque<usize>,
    input: Vec<u8>,
    pub dialect: Dialect,
    /// The machine that it is connected to.
    pub machine: Machine,
    pub is_closed: bool,
    /// Its input is left for [`Client::take_frame`].
    pub is_native: bool,
}

impl Client {
    pub fn is_idle(&self) -> bool {
        self.is_closed || self.unanswered.is_empty()
    }

    /// Notes the request and gives its bytes.
    pub fn send(
        &mut self,
        number: usize,
        request: Request,
        history: &mut History,
        now_us: u64,
    ) -> Vec<u8> {
        let bytes = self.dialect.encode(&key_name(request.key), &request.verb);
        self.unanswered.push_back(history.invoke(number, request, now_us));
        bytes
    }

    /// Takes bytes from the server; none at all if it has closed.
    pub fn receive(&mut self, bytes: &[u8], history: &mut History, now_us: u64) {
        self.is_closed |= bytes.is_empty();
        self.input.extend_from_slice(bytes);
        while !self.is_native && !self.input.is_empty() {
            let number = *self.unanswered.front().expect("an answer to no request");
            let verb = &history.operations[number].request.verb;
            let Some((answer, len)) = self.dialect.decode(&self.input, verb) else { return };
            self.input.drain(..len);
            self.unanswered.pop_front();
            history.answer(number, answer, now_us);
        }
    }

    pub fn take_frame<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut rest = &self.input[..];
        let frame = frame::read(&mut rest, 1 << 20).expect("a sound frame")?;
        self.input.drain(..self.input.len() - rest.len());
        Some(frame)
    }
}

pub fn key_name(key: usize) -> String {
    format!("key-{key}")
}

pub fn key_number(name: &[u8]) -> Option<usize> {
    str::from_utf8(name).ok()?.strip_prefix("key-")?.parse().ok()
}

/// The slot of the key with this number.
pub fn slot_of_key(key: usize) -> u16 {
    slot_of(key_name(key).as_bytes())
}
