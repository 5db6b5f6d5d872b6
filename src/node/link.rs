//! One lane's link to one peer: four reliable byte streams that outlive any one socket.
//!
//! Bytes are kept until the peer's credits cover them, and a new socket goes on from the counts
//! that its first credits carry. So nothing above this layer sees a loss or a repeat.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::outbox::Outbox;
use super::throttle::Throttle;
use crate::cluster::{Epoch, GroupId, View};
use crate::output::{Loan, Output};
use crate::protocol::peer::{Body, Channel, Malformed, Message, Segment, SegmentReader};
use crate::queue::ByteQueue;

/// Unacknowledged bytes per channel. The [`Throttle`] may allow recovery fewer.
const WINDOW_BYTES: usize = 512 << 10;
/// Credits go out on their own once this much is unacknowledged, and otherwise ride along.
const CREDIT_BYTES: u64 = (WINDOW_BYTES / 4) as u64;

#[derive(Debug)]
pub struct Link {
    pipes: [Pipe; Channel::ALL.len()],
    wire: Option<Wire>,
    throttle: Throttle,
    now_us: u64,
}

/// Both directions of one channel.
#[derive(Debug, Default)]
struct Pipe {
    /// Starts at offset `acknowledged` of the outgoing stream.
    outbox: Outbox,
    acknowledged: u64,
    /// How much of `outbox` the present socket has been given.
    in_flight: usize,
    /// By group, the latest view sent down this channel.
    announced: BTreeMap<GroupId, Epoch>,
    inbox: ByteQueue,
    received: u64,
    /// `received`, as of our last credits.
    credited: u64,
}

/// The present socket.
#[derive(Debug)]
struct Wire {
    stream: u32,
    reader: SegmentReader,
    /// The peer's first credits have come, so we know where to go on from.
    is_resumed: bool,
    are_credits_due: bool,
}

impl Link {
    pub fn new(lease_us: u64, now_us: u64) -> Link {
        Link { pipes: Default::default(), wire: None, throttle: Throttle::new(lease_us), now_us }
    }

    pub fn set_time(&mut self, now_us: u64) {
        self.now_us = now_us;
    }

    /// In bytes per second, if it has been measured lately.
    pub fn recovery_rate(&self) -> Option<u64> {
        self.throttle.rate(self.now_us)
    }

    pub fn stream(&self) -> Option<u32> {
        self.wire.as_ref().map(|wire| wire.stream)
    }

    /// Goes on over a newly authenticated socket.
    pub fn attach(&mut self, stream: u32) {
        let reader = SegmentReader::default();
        self.wire = Some(Wire { stream, reader, is_resumed: false, are_credits_due: true });
        self.pipes.iter_mut().for_each(|pipe| pipe.in_flight = 0);
    }

    /// Lets go of the socket, and says which it was.
    pub fn detach(&mut self) -> Option<u32> {
        self.wire.take().map(|wire| wire.stream)
    }

    /// Queues a message of `view`'s epoch, behind the view itself if the peer may lack it.
    /// See [`Outbox::push`] for the `loan`.
    pub fn send(&mut self, view: &View, body: Body<'_>, loan: Option<&Loan>) {
        let channel = body.channel();
        self.announce(channel, view);
        let message = Message::Group { group: view.group, epoch: view.epoch, body };
        self.pipes[channel as usize].outbox.push(&message, loan);
    }

    /// Queues `view`, unless this channel has carried it.
    pub fn announce(&mut self, channel: Channel, view: &View) {
        let pipe = &mut self.pipes[channel as usize];
        let announced = pipe.announced.entry(view.group).or_default();
        if *announced < view.epoch {
            *announced = view.epoch;
            pipe.outbox.push(&Message::View(Cow::Borrowed(view)), None);
        }
    }

    pub fn announce_halt(&mut self) {
        self.pipes[Channel::Control as usize].outbox.push(&Message::Halting, None);
    }

    /// No more will be sent about `group`.
    pub fn forget(&mut self, group: GroupId) {
        self.pipes.iter_mut().for_each(|pipe| _ = pipe.announced.remove(&group));
    }

    /// Whether the peer is taking what we send. If not, periodic messages would only pile up.
    pub fn is_flowing(&self) -> bool {
        self.wire.is_some() && self.pipes[Channel::Control as usize].outbox.len() < WINDOW_BYTES
    }

    pub fn heartbeat(&mut self) {
        self.wire.iter_mut().for_each(|wire| wire.are_credits_due = true);
        for pipe in &mut self.pipes {
            pipe.outbox.relax();
            pipe.inbox.relax();
        }
    }

    pub fn has_output(&self) -> bool {
        self.wire.as_ref().is_some_and(|wire| {
            let can_send = |channel| self.next_segment_bytes(channel) > 0;
            wire.are_credits_due || (wire.is_resumed && Channel::ALL.into_iter().any(can_send))
        })
    }

    fn next_segment_bytes(&self, channel: Channel) -> usize {
        let Pipe { outbox, in_flight, .. } = &self.pipes[channel as usize];
        if channel != Channel::Recovery {
            return outbox.len().min(WINDOW_BYTES).saturating_sub(*in_flight);
        }
        // Each is credited on its own. With several in flight, the link never waits for that.
        let window_bytes = self.throttle.window_bytes();
        let len = (outbox.len() - in_flight).min(window_bytes / 3);
        if in_flight + len <= window_bytes { len } else { 0 }
    }

    /// Appends all that the credits allow, the most urgent channel first.
    pub fn take_output(&mut self, out: &mut Output) {
        if !self.has_output() {
            return;
        }
        let Some(wire) = &mut self.wire else { return };
        // Riding along early keeps the peer's outbox, and so its working set, small.
        let owes_some = self.pipes.iter().any(|pipe| pipe.received - pipe.credited >= 4096);
        if std::mem::take(&mut wire.are_credits_due) || owes_some {
            Segment::Credits(self.pipes.each_ref().map(|pipe| pipe.received)).write(&mut out.bytes);
            self.pipes.iter_mut().for_each(|pipe| pipe.credited = pipe.received);
        }
        if wire.is_resumed {
            Channel::ALL.into_iter().for_each(|channel| self.take_segments(channel, out));
        }
    }

    fn take_segments(&mut self, channel: Channel, out: &mut Output) {
        while self.next_segment_bytes(channel) > 0 {
            if channel == Channel::Recovery && self.pipes[channel as usize].in_flight == 0 {
                self.throttle.start(self.now_us);
            }
            let len = self.next_segment_bytes(channel);
            let pipe = &mut self.pipes[channel as usize];
            Segment::begin_data(channel, len, &mut out.bytes);
            pipe.outbox.read(pipe.in_flight..pipe.in_flight + len, out);
            pipe.in_flight += len;
        }
    }

    /// Takes the socket's bytes up to the next that are a channel's, and gives those.
    pub fn receive<'a>(
        &mut self,
        bytes: &mut &'a [u8],
    ) -> Result<Option<(Channel, &'a [u8])>, Malformed> {
        let Some(wire) = &mut self.wire else { return Ok(None) };
        while let Some(segment) = wire.reader.next(bytes)? {
            match segment {
                Segment::Data(channel, data) => {
                    let pipe = &mut self.pipes[channel as usize];
                    pipe.received += data.len() as u64;
                    wire.are_credits_due |= pipe.received - pipe.credited >= CREDIT_BYTES
                        || (channel == Channel::Recovery && !wire.reader.is_within_data());
                    return Ok(Some((channel, data)));
                }
                Segment::Credits(counts) => {
                    for (channel, count) in Channel::ALL.into_iter().zip(counts) {
                        let len = self.pipes[channel as usize].acknowledge(count)?;
                        if channel == Channel::Recovery && len > 0 {
                            self.throttle.acknowledge(len, WINDOW_BYTES, self.now_us);
                        }
                    }
                    wire.is_resumed = true;
                }
            }
        }
        Ok(None)
    }

    /// The start of a frame on `channel` whose end has not come.
    pub fn inbox(&mut self, channel: Channel) -> &mut ByteQueue {
        &mut self.pipes[channel as usize].inbox
    }
}

impl Pipe {
    /// Gives how many bytes are newly covered.
    fn acknowledge(&mut self, count: u64) -> Result<usize, Malformed> {
        // Old credits come from a socket that the peer has already left for a newer one.
        let len = count.saturating_sub(self.acknowledged) as usize;
        if len > self.outbox.len() {
            return Err(Malformed("credits for bytes that we never sent"));
        }
        self.outbox.consume(len);
        self.acknowledged += len as u64;
        self.in_flight = self.in_flight.saturating_sub(len);
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame;
    use crate::protocol::peer::Conversion;

    /// Both ends send far more than a window on every channel, while sockets break at random.
    #[test]
    fn every_byte_arrives_once_across_broken_sockets() {
        let seed = 0x11_4b;
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let noise = std::rc::Rc::new(Vec::from_iter((0..1 << 17).map(|_| rng.u8(..))));
        let mut ends = [Link::new(500_000, 0), Link::new(500_000, 0)];
        let (mut wires, mut sent) = ([Vec::new(), Vec::new()], Vec::new());
        let mut breaks = 0;
        for step in 0..600 {
            if step == 0 || (step < 300 && rng.u8(..20) == 0) {
                ends.iter_mut().for_each(|end| end.attach(0));
                wires.iter_mut().for_each(Vec::clear);
                breaks += 1;
            }
            // Frames of every size, lent or copied, meet an empty outbox or a backlog.
            while sent.len() < 3 * WINDOW_BYTES && rng.u8(..2) > 0 {
                let len = rng.usize(..noise.len()) >> rng.u8(..20);
                let loan = Loan { buffer: noise.clone(), range: noise.len() - len..noise.len() };
                let part = Conversion::Part { is_last: true, piece: loan.bytes() };
                let body = Body::Job { run: step, step: part };
                let message = Message::Group { group: 0, epoch: 1, body };
                frame::write(&message, &mut sent);
                let pipes = ends.iter_mut().flat_map(|end| &mut end.pipes);
                pipes.for_each(|pipe| pipe.outbox.push(&message, rng.bool().then_some(&loan)));
            }
            let (from, mut output) = (rng.usize(..2), Output::default());
            ends[from].take_output(&mut output);
            output.drain_into(&mut wires[from]);
            assert!(wires[from].len() <= 4 * WINDOW_BYTES + 4096, "sent beyond the credits");
            let len = rng.usize(..=wires[from].len().min(200_000));
            let (to, piece) = (&mut ends[1 - from], wires[from].drain(..len));
            let mut piece = piece.as_slice();
            while let Some((channel, data)) = to.receive(&mut piece).unwrap() {
                to.inbox(channel).push(data);
            }
        }
        assert!(breaks > 5 && sent.len() >= 3 * WINDOW_BYTES);
        for pipe in ends.iter().flat_map(|end| &end.pipes) {
            assert!(pipe.inbox.bytes() == sent);
        }
    }

    #[test]
    fn credits_for_unsent_bytes_are_refused() {
        let (mut link, mut bytes) = (Link::new(500_000, 0), Vec::new());
        link.attach(0);
        Segment::Credits([0, 1, 0, 0]).write(&mut bytes);
        assert!(link.receive(&mut &bytes[..]).is_err());
    }
}
