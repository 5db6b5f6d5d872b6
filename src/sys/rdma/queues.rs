//! One connection's queue pair and completion queue: the verbs of the data path.

use std::ffi::CStr;
use std::io;
use std::mem::{self, MaybeUninit};
use std::os::fd::RawFd;
use std::ptr;
use std::sync::Arc;

use rdma_sys::{
    ibv_ack_cq_events, ibv_comp_channel, ibv_cq, ibv_create_comp_channel, ibv_create_cq,
    ibv_get_cq_event, ibv_poll_cq, ibv_post_recv, ibv_post_send, ibv_qp, ibv_qp_cap,
    ibv_qp_init_attr, ibv_qp_type, ibv_recv_wr, ibv_req_notify_cq, ibv_send_flags, ibv_send_wr,
    ibv_sge, ibv_wc, ibv_wc_opcode, ibv_wc_status, ibv_wc_status_str, ibv_wr_opcode,
    rdma_create_qp, rdma_destroy_qp, rdma_disconnect, rdma_t,
};

use super::cm::{Id, Target};
use super::device::Fault;
use super::handle::{Handle, set_nonblocking, succeed};
use super::rings::Rings;
use super::window::{RECEIVES, SENDS, Window, Write};

/// Verbs cannot tell how much an adapter takes inline, so these are tried in turn.
const INLINE_BYTES: [u32; 3] = [220, 64, 0];
const POLL_BATCH: usize = 32;

/// Making and dropping them is slow, and so not for a worker.
pub struct Queues {
    /// Null until it is made.
    pair: *mut ibv_qp,
    completions: Handle<ibv_cq>,
    channel: Handle<ibv_comp_channel>,
    pub rings: Rings,
    inline_bytes: u32,
    is_armed: bool,
    /// Writes for the next doorbell. Its capacity never changes.
    batch: Vec<(ibv_send_wr, ibv_sge)>,
    /// All empty, since data goes to the ring.
    receives: Box<[ibv_recv_wr]>,
    /// Last, since it keeps the device open.
    id: Arc<Id>,
}

// SAFETY: it owns all that its pointers lead to, and verbs tie nothing to a thread.
unsafe impl Send for Queues {}

impl Queues {
    /// Makes the queue pair of an id that has found its device, and posts all its receives.
    /// Completions interrupt on `vector`, modulo the number that the device has.
    ///
    /// # Safety
    ///
    /// The id must have no other queues.
    pub unsafe fn new(id: &Arc<Id>, vector: usize) -> io::Result<Queues> {
        let device = id.device().ok_or(io::ErrorKind::NotConnected)?;
        let vector = (vector % device.vectors()) as i32;
        // SAFETY: the id keeps the device open. Each object is new, and dropped before those that
        // it is made from. Zero is valid for a receive.
        let mut queues = unsafe {
            let rings = Rings::new(device)?;
            let channel = ibv_create_comp_channel(device.raw());
            let channel = Handle::new(channel, "make a completion channel")?;
            // Room for every request, as a failure completes even the unsignalled.
            let len = (SENDS + RECEIVES) as i32;
            let queue = ibv_create_cq(device.raw(), len, ptr::null_mut(), channel.raw(), vector);
            Queues {
                pair: ptr::null_mut(),
                completions: Handle::new(queue, "make a completion queue")?,
                channel,
                rings,
                inline_bytes: 0,
                is_armed: false,
                batch: Vec::with_capacity(SENDS),
                receives: (0..RECEIVES).map(|_| mem::zeroed()).collect(),
                id: id.clone(),
            }
        };
        set_nonblocking(queues.fd())?;
        let [most, less, none] = INLINE_BYTES;
        queues
            .make_pair(most)
            .or_else(|_| queues.make_pair(less))
            .or_else(|_| queues.make_pair(none))?;
        queues.post_receives(RECEIVES)?;
        Ok(queues)
    }

    fn make_pair(&mut self, inline_bytes: u32) -> io::Result<()> {
        let mut attributes = ibv_qp_init_attr {
            qp_context: ptr::null_mut(),
            send_cq: self.completions.raw(),
            recv_cq: self.completions.raw(),
            srq: ptr::null_mut(),
            cap: ibv_qp_cap {
                max_send_wr: SENDS as u32,
                max_recv_wr: RECEIVES as u32,
                max_send_sge: 1,
                max_recv_sge: 1,
                max_inline_data: inline_bytes,
            },
            qp_type: ibv_qp_type::IBV_QPT_RC,
            sq_sig_all: 0,
        };
        self.inline_bytes = inline_bytes;
        // SAFETY: the id is live, and `drop` destroys the pair before what it is made from.
        unsafe {
            let result = rdma_create_qp(self.id.raw(), self.rings.domain.raw(), &mut attributes);
            succeed(result, "make a queue pair")?;
            self.pair = (*self.id.raw()).qp;
        }
        Ok(())
    }

    /// What the device would report if their completion queue failed.
    pub fn fault(&self) -> Fault {
        Fault::CompletionQueue(self.completions.raw().addr())
    }

    /// Readable once a completion has come to an [armed](Self::arm) queue.
    pub fn fd(&self) -> RawFd {
        self.channel.fd
    }

    /// Adds a write to the batch. Its bytes are the first of `slices`.
    pub fn push<'a>(
        &mut self,
        write: &Write,
        slices: impl IntoIterator<Item = &'a [u8]>,
        to: Target,
    ) {
        let piece = self.rings.stage(write.range.clone(), slices);
        // SAFETY: zero is valid for integers and raw pointers.
        let mut request: ibv_send_wr = unsafe { mem::zeroed() };
        request.opcode = ibv_wr_opcode::IBV_WR_RDMA_WRITE_WITH_IMM;
        // To some adapters a piece of no bytes means 2 GiB.
        request.num_sge = (piece.length > 0).into();
        request.imm_data_invalidated_rkey_union.imm_data = write.credits.to_be();
        let remote_addr = to.address.wrapping_add(write.range.start as u64);
        request.wr.rdma = rdma_t { remote_addr, rkey: to.key };
        if let Some(signal) = write.signal {
            request.wr_id = signal.into();
            request.send_flags |= ibv_send_flags::IBV_SEND_SIGNALED.0;
        }
        if (1..=self.inline_bytes).contains(&piece.length) {
            request.send_flags |= ibv_send_flags::IBV_SEND_INLINE.0;
        }
        self.batch.push((request, piece));
    }

    /// Posts the batch, with one doorbell.
    pub fn post(&mut self) -> io::Result<()> {
        let mut first = ptr::null_mut();
        for (request, piece) in self.batch.iter_mut().rev() {
            (request.next, request.sg_list) = (first, piece);
            first = request;
        }
        if first.is_null() {
            return Ok(());
        }
        // SAFETY: the pair is live, the call copies the chain, and the rings outlive the pair.
        let result = unsafe { ibv_post_send(self.pair, first, &mut ptr::null_mut()) };
        self.batch.clear();
        succeed(result, "post a write")
    }

    fn post_receives(&mut self, count: usize) -> io::Result<()> {
        let mut first = ptr::null_mut();
        for request in &mut self.receives[..count] {
            request.next = first;
            first = request;
        }
        if first.is_null() {
            return Ok(());
        }
        // SAFETY: the pair is live, the call copies the chain, and that refers to no memory.
        let result = unsafe { ibv_post_recv(self.pair, first, &mut ptr::null_mut()) };
        succeed(result, "post a receive")
    }

    /// Tells `window` of all completions, and replaces the receives that they used.
    pub fn poll(&mut self, window: &mut Window) -> io::Result<()> {
        let mut batch = [const { MaybeUninit::<ibv_wc>::uninit() }; POLL_BATCH];
        let mut used = 0;
        loop {
            let (queue, into) = (self.completions.raw(), batch.as_mut_ptr().cast());
            // SAFETY: the queue is live, and the batch is as long as stated.
            let count = unsafe { ibv_poll_cq(queue, POLL_BATCH as i32, into) };
            let count = usize::try_from(count).map_err(|_| io::Error::other("cannot poll"))?;
            for completion in &batch[..count] {
                // SAFETY: the call has filled it in, as far as its status and opcode call for.
                used += usize::from(unsafe { account(completion.as_ptr(), window) }?);
            }
            if count < POLL_BATCH {
                return self.post_receives(used);
            }
        }
    }

    /// Asks for a wake-up at the next completion. Poll afterwards, for those that came before.
    pub fn arm(&mut self) -> io::Result<()> {
        if mem::replace(&mut self.is_armed, true) {
            return Ok(());
        }
        // SAFETY: the queue is live.
        succeed(unsafe { ibv_req_notify_cq(self.completions.raw(), 0) }, "arm a queue")
    }

    /// Takes the wake-up off the descriptor.
    pub fn disarm(&mut self) -> io::Result<()> {
        let (mut queue, mut context) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the channel is live, and names only our queue.
        unsafe {
            if ibv_get_cq_event(self.channel.raw(), &mut queue, &mut context) != 0 {
                let error = io::Error::last_os_error();
                return if error.kind() == io::ErrorKind::WouldBlock { Ok(()) } else { Err(error) };
            }
            // At once, since destroying the queue waits for it.
            ibv_ack_cq_events(queue, 1);
        }
        self.is_armed = false;
        Ok(())
    }
}

/// Returns whether the completion used a receive.
///
/// # Safety
///
/// It must come from `ibv_poll_cq`, which leaves unset the fields that do not apply.
unsafe fn account(completion: *const ibv_wc, window: &mut Window) -> io::Result<bool> {
    // SAFETY: each field is read only where the status and the opcode say that it is set.
    unsafe {
        if (*completion).status != ibv_wc_status::IBV_WC_SUCCESS {
            let status = CStr::from_ptr(ibv_wc_status_str((*completion).status));
            return Err(io::Error::other(status.to_string_lossy()));
        }
        match (*completion).opcode {
            ibv_wc_opcode::IBV_WC_RDMA_WRITE => {
                window.complete((*completion).wr_id as u32);
                Ok(false)
            }
            ibv_wc_opcode::IBV_WC_RECV_RDMA_WITH_IMM => {
                let credits = u32::from_be((*completion).imm_data_invalidated_rkey_union.imm_data);
                window.arrive((*completion).byte_len as usize, credits).map(|()| true)
            }
            _ => Err(io::Error::other("the peer sent something other than a write")),
        }
    }
}

impl Drop for Queues {
    /// The pair goes first. From then on the adapter touches none of the fields.
    fn drop(&mut self) {
        // SAFETY: the id is live, and its pair, if it has one, is ours.
        unsafe {
            if !self.pair.is_null() {
                rdma_disconnect(self.id.raw());
                rdma_destroy_qp(self.id.raw());
            }
        }
    }
}
