//! A native client that is quick to lose patience: it sends its request again through any node,
//! while earlier copies may still be on their way.

use std::collections::BTreeMap;

use serde_bytes::ByteBuf;

use super::client::key_name;
use super::history::{Answer, Item, Request, Verb};
use super::network::Machine;
use super::workload::Workload;
use super::world::World;
use crate::frame;
use crate::native::{self, Call, Condition, PREFACE, Receipt, SessionId, Verdict, Write};
use crate::slots::{Slots, slot_of};

pub type Reply = native::Reply<ByteBuf>;

/// A native connection, of whose replies only the last matters.
pub struct Wire {
    client: usize,
    owed: usize,
}

impl Wire {
    pub fn open(machine: Machine, world: &mut World) -> Wire {
        let mut wire = Wire { client: world.connect(machine), owed: 0 };
        world.clients[wire.client].is_native = true;
        world.send_bytes(wire.client, PREFACE.into());
        wire.send(&native::Request::Hello { login: None }, world);
        wire
    }

    pub fn send(&mut self, request: &native::Request<'_>, world: &mut World) {
        let mut bytes = Vec::new();
        frame::write(request, &mut bytes);
        world.send_bytes(self.client, bytes);
        self.owed += 1;
    }

    pub fn poll(&mut self, world: &mut World) -> Option<Reply> {
        while let Some(reply) = world.clients[self.client].take_frame() {
            self.owed -= 1;
            if self.owed == 0 {
                return Some(reply);
            }
        }
        None
    }
}

#[derive(Default)]
pub struct Caller {
    wires: BTreeMap<Machine, Wire>,
    /// By key.
    sessions: BTreeMap<usize, SessionId>,
    /// The request's number in the history, which is its number in the session too.
    current: Option<usize>,
    /// Where it was last sent, and how often within its session.
    via: Option<Machine>,
    copies: usize,
    /// Writes that were answered after more than one copy, and those whose session was lost.
    pub resent: usize,
    pub uncertain: usize,
}

impl Caller {
    pub fn feed(&mut self, workload: &mut Workload, world: &mut World) {
        let reply = self.via.and_then(|machine| self.wires.get_mut(&machine)?.poll(world));
        if let Some(reply) = reply {
            self.via = None;
            // Some answers are lost at the last moment.
            if world.rng.u8(..4) > 0 {
                self.hear(reply, world);
            }
        }
        if self.current.is_none() {
            let mut request = workload.request(world);
            let most_len = world.spec().limits.max_value_bytes as usize;
            let is_too_large = request.verb.item().is_some_and(|it| it.value.len() > most_len);
            if is_too_large || write_of(&request.verb).is_none() {
                request.verb = Verb::Get;
            }
            let number = world.history.invoke(usize::MAX, request, world.now_us);
            (self.current, self.copies) = (Some(number), 0);
        }
        if self.via.is_none() || world.rng.u8(..4) == 0 {
            self.send(world);
        }
    }

    fn send(&mut self, world: &mut World) {
        self.wires.retain(|_, wire| !world.clients[wire.client].is_closed);
        let machine = world.rng.usize(..world.machines.len());
        if world.machines[machine].as_ref().is_none_or(|process| !process.takes_clients()) {
            return;
        }
        let number = self.current.expect("there is a request");
        let Request { key, verb } = world.history.operations[number].request.clone();
        let (name, sequence) = (key_name(key), number as u64);
        let request = match (write_of(&verb), self.sessions.get(&key)) {
            (None, _) => native::Request::Get { key: name.as_bytes(), claim: None },
            (Some(write), Some(&session)) => {
                self.copies += 1;
                let call = Call::Write { session, sequence, confirmed: sequence, write };
                native::Request::Call { key: name.as_bytes(), call }
            }
            (Some(_), None) => {
                let (at, nonce) = (Slots::one(slot_of(name.as_bytes())), world.rng.u64(..));
                native::Request::Call { key: b"", call: Call::Join { at, nonce, logger: None } }
            }
        };
        let wire = self.wires.entry(machine).or_insert_with(|| Wire::open(machine, world));
        wire.send(&request, world);
        self.via = Some(machine);
    }

    fn hear(&mut self, reply: Reply, world: &mut World) {
        let number = self.current.expect("there is a request");
        let Request { key, verb } = &world.history.operations[number].request;
        let answer = match reply {
            Reply::Hit { flags, cas, value, .. } => {
                Answer::Hit(Item { flags, value: value.into_vec().into() }, cas)
            }
            Reply::Miss => Answer::Missing,
            Reply::Answer(native::Answer::Written(receipt)) => {
                self.resent += usize::from(self.copies > 1);
                answer_of(verb, receipt)
            }
            Reply::Answer(native::Answer::Joined { session, .. }) => {
                self.sessions.insert(*key, session);
                return;
            }
            Reply::Answer(native::Answer::Stranger) => {
                self.sessions.remove(key);
                if std::mem::take(&mut self.copies) > 1 {
                    (self.current, self.uncertain) = (None, self.uncertain + 1);
                }
                return;
            }
            Reply::Answer(native::Answer::Early) => {
                self.copies = self.copies.saturating_sub(1);
                return;
            }
            Reply::Unavailable => Answer::Error,
            _ => panic!("an unexpected reply: {reply:?}"),
        };
        world.history.answer(number, answer, world.now_us);
        self.current = None;
    }
}

fn write_of(verb: &Verb) -> Option<Write<'_>> {
    let (condition, Item { flags, value }) = match verb {
        Verb::Set(item) | Verb::SetExpiring(item, _) => (Condition::Always, item),
        Verb::Add(item) => (Condition::Absent, item),
        Verb::Swap { token, new, .. } => (Condition::Cas(*token), new),
        Verb::Append(value) => return Some(Write::Extend { is_prefix: false, value }),
        Verb::Increment => return Some(Write::Count { is_down: false, by: 1 }),
        Verb::Delete => return Some(Write::Delete { cas: None }),
        &Verb::Touch(exptime) => return Some(Write::Touch { exptime }),
        Verb::Get | Verb::GetAndTouch(_) | Verb::Flush | Verb::DelayedFlush(_) => return None,
    };
    Some(Write::Store { condition, flags: *flags, exptime: verb.exptime(), value })
}

fn answer_of(verb: &Verb, receipt: Receipt) -> Answer {
    match (receipt.verdict, verb) {
        (Verdict::Applied, _) => Answer::Done,
        (Verdict::Counted { value, .. }, _) => Answer::Count(value),
        (Verdict::Conflict, _) | (Verdict::Missing, Verb::Append(_)) => Answer::Refused,
        (Verdict::Missing, _) => Answer::Missing,
        (Verdict::NoRoom, _) => Answer::OutOfMemory,
        (Verdict::NotNumeric, _) => Answer::Error,
    }
}
