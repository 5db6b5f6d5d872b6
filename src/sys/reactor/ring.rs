//! The io_uring itself: operations go in, completions come out.

use std::collections::VecDeque;
use std::time::Duration;
use std::{fs, io, process};

use io_uring::types::{CancelBuilder, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use crate::sys::machine;

const SUBMISSIONS: u32 = 512;
/// Generous, because an overflow ends multishot operations.
const COMPLETIONS: u32 = 4096;
/// Tags the cancellation of everything. No one reads its completion.
const CANCEL_ALL: u64 = u64::MAX;

/// Dropping it waits for all its operations, so drop it before the memory that they use.
pub struct Ring {
    uring: IoUring,
    /// Waiting for room in the submission queue.
    backlog: VecDeque<squeue::Entry>,
    completions: VecDeque<cqueue::Entry>,
    in_flight: usize,
    sleep_flags: EnterFlags,
}

/// Fails, saying what to do, if workers could not run here.
pub fn check_io_uring() -> io::Result<()> {
    Ring::new().map(drop)
}

impl Ring {
    /// Only the calling thread can use the ring.
    pub fn new() -> io::Result<Ring> {
        let uring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)
            .map_err(explain)?;
        // Without it, an idle worker counts as waiting for a disk. Linux has it from 6.15 on.
        let mut sleep_flags = EnterFlags::empty();
        sleep_flags.set(EnterFlags::NO_IOWAIT, uring.params().is_feature_no_iowait());
        let (backlog, completions) = Default::default();
        Ok(Ring { uring, backlog, completions, in_flight: 0, sleep_flags })
    }

    pub fn submitter(&self) -> io_uring::Submitter<'_> {
        self.uring.submitter()
    }

    /// Queues an operation for the next [`enter`](Self::enter).
    ///
    /// # Safety
    ///
    /// Its descriptor and memory must stay valid until its last completion, or the ring's drop.
    pub unsafe fn push(&mut self, entry: squeue::Entry) {
        self.backlog.push_back(entry);
        self.in_flight += 1;
    }

    /// Submits what is queued, waits up to `timeout` for a completion, and takes all there are.
    pub fn enter(&mut self, timeout: Duration) -> io::Result<()> {
        let mut queued = self.fill();
        while !self.backlog.is_empty() && tolerate(self.uring.submit())? > 0 {
            queued = self.fill();
        }
        let submitter = self.uring.submitter();
        tolerate(if timeout.is_zero() {
            // Deferred work runs only on GETEVENTS, and the kernel's flag for it can be down while
            // some is left over from the last call.
            let flags = EnterFlags::GETEVENTS.bits();
            // SAFETY: there is no argument, and `push` vouches for the entries.
            unsafe { submitter.enter::<libc::sigset_t>(queued, 0, flags, None) }
        } else {
            let timeout = Timespec::from(timeout);
            let args = SubmitArgs::new().timespec(&timeout);
            submitter.submit_with_args_and_flags(1, &args, self.sleep_flags)
        })?;
        for completion in self.uring.completion() {
            self.in_flight -= usize::from(!cqueue::more(completion.flags()));
            self.completions.push_back(completion);
        }
        Ok(())
    }

    /// Whether an operation with this token is among the completions not yet popped.
    pub fn has_completed(&self, token: u64) -> bool {
        self.completions.iter().any(|completion| completion.user_data() == token)
    }

    /// How many of the completions not yet popped failed with `errno`.
    #[cfg(test)]
    pub fn failures(&self, errno: i32) -> usize {
        self.completions.iter().filter(|completion| completion.result() == -errno).count()
    }

    /// The next completion that `enter` took. None that came later is seen.
    pub fn pop(&mut self) -> Option<cqueue::Entry> {
        self.completions.pop_front()
    }

    /// Moves the backlog into the submission queue, and returns that queue's length.
    fn fill(&mut self) -> u32 {
        let mut queue = self.uring.submission();
        // SAFETY: the callers of `push` keep what the entries refer to alive.
        while self.backlog.front().is_some_and(|entry| unsafe { queue.push(entry) }.is_ok()) {
            self.backlog.pop_front();
        }
        queue.len() as u32
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.in_flight > 0 {
            let cancel = opcode::AsyncCancel2::new(CancelBuilder::any()).build();
            // SAFETY: it refers to nothing.
            unsafe { self.push(cancel.user_data(CANCEL_ALL)) };
            if self.enter(Duration::from_millis(10)).is_err() {
                // Going on would free memory that the kernel may still write.
                process::abort();
            }
        }
    }
}

/// Timeouts, signals and passing shortages only end a call early. Its entries stay queued.
fn tolerate(result: io::Result<usize>) -> io::Result<usize> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)) => Ok(0),
        _ => result,
    }
}

/// Adds the likely cause, and its cure, to an error from setting a ring up.
pub fn explain(error: io::Error) -> io::Error {
    let setting = |name| {
        let text = fs::read_to_string(format!("/proc/sys/kernel/{name}"));
        text.map_or_else(|_| "unknown".to_owned(), |text| text.trim().to_owned())
    };
    let advice = advise(error.raw_os_error(), &setting("osrelease"), &setting("io_uring_disabled"));
    io::Error::new(error.kind(), format!("cannot use io_uring: {error}. {advice}"))
}

fn advise(errno: Option<i32>, release: &str, io_uring_disabled: &str) -> String {
    if !machine::is_recent_enough(release) {
        return format!("This kernel is {release}; upgrade to Linux 6.1 or later");
    }
    match (errno, io_uring_disabled) {
        (Some(libc::EPERM), "1" | "2") => {
            "It is switched off; run `sysctl kernel.io_uring_disabled=0` as root"
        }
        (Some(libc::EPERM | libc::EACCES | libc::ENOSYS), _) => {
            "A sandbox blocks it, as Docker's default seccomp profile does, or the kernel lacks \
             CONFIG_IO_URING. Allow io_uring_setup, io_uring_enter and io_uring_register in the \
             profile (`docker run --security-opt seccomp=FILE`), and check that the sysctl \
             kernel.io_uring_disabled is 0"
        }
        (Some(libc::ENOMEM), _) => "Raise the limit on locked memory (`ulimit -l`, LimitMEMLOCK=)",
        (Some(libc::EMFILE), _) => "Raise the limit on open files (`ulimit -n`, LimitNOFILE=)",
        _ => "It takes Linux 6.1 or later, with io_uring enabled",
    }
    .to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_fits_the_cause() {
        for (errno, release, disabled, expected) in [
            (libc::EINVAL, "5.15.0-91-generic", "unknown", "is 5.15.0-91-generic; upgrade"),
            (libc::EPERM, "6.0.19", "unknown", "upgrade"),
            (libc::EPERM, "6.12.1", "2", "sysctl kernel.io_uring_disabled=0"),
            (libc::EPERM, "6.1.0-18-amd64", "0", "seccomp"),
            (libc::ENOSYS, "unknown", "unknown", "seccomp"),
            (libc::ENOMEM, "7.0.0", "0", "ulimit -l"),
        ] {
            let advice = advise(Some(errno), release, disabled);
            assert!(advice.contains(expected), "{release}, errno {errno}: {advice}");
        }
    }
}
