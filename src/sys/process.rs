//! Settings and figures of the process and its threads.

use std::ffi::{CStr, CString};
use std::{io, mem, ptr};

use super::{check, machine};

/// Keeps large allocations in mappings of their own, which grow without copying and go back to
/// the system when freed. Left alone, glibc raises this threshold with each one that is freed.
pub fn fix_mmap_threshold() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointers, and locks the allocator.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

/// Raises the limit on open files toward `wanted`, and returns the limit now in force.
pub fn raise_file_limit(wanted: u64) -> io::Result<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for the call to write.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let is_granted = |&soft: &u64| {
        let raised = libc::rlimit { rlim_cur: soft, rlim_max: limit.rlim_max.max(soft) };
        // SAFETY: `raised` is valid for the call to read.
        soft > limit.rlim_cur && unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0
    };
    // Passing the hard limit takes privilege.
    let attempts = [wanted, wanted.min(limit.rlim_max)];
    Ok(attempts.into_iter().find(is_granted).unwrap_or(limit.rlim_cur))
}

/// Makes a core size limit of 0 hold also where dumps go to a program, such as systemd-coredump or
/// apport, for which the kernel ignores it. Call it after any change of user, which can undo it.
pub fn enforce_core_limit() -> io::Result<()> {
    /// Too small for a file, and the one limit that stops a piped dump.
    const NO_DUMP: libc::rlim_t = 1;
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for the call to write.
    check(unsafe { libc::getrlimit(libc::RLIMIT_CORE, &mut limit) })?;
    if limit.rlim_cur > NO_DUMP {
        Ok(())
    } else if limit.rlim_max >= NO_DUMP && !machine::sends_core_dumps_to_socket() {
        limit.rlim_cur = NO_DUMP;
        // SAFETY: `limit` is valid for the call to read.
        check(unsafe { libc::setrlimit(libc::RLIMIT_CORE, &limit) }).map(drop)
    } else {
        // The second choice, since it also shuts out the user's own debugger and profiler.
        // SAFETY: this option takes no pointers.
        check(unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0 as libc::c_ulong) }).map(drop)
    }
}

/// The CPU time used so far, in user mode and in the kernel.
pub fn cpu_time_us() -> (u64, u64) {
    let mut usage = libc::rusage::default();
    // SAFETY: `usage` is valid for the call to write. If it fails, the times stay zero.
    unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
    let micros = |time: libc::timeval| time.tv_sec as u64 * 1_000_000 + time.tv_usec as u64;
    (micros(usage.ru_utime), micros(usage.ru_stime))
}

/// The CPUs that this thread may run on.
pub fn allowed_cpus() -> Vec<usize> {
    core_affinity::get_core_ids().into_iter().flatten().map(|core| core.id).collect()
}

/// Keeps this thread on one CPU, and returns whether that was allowed.
pub fn pin_thread(cpu: usize) -> bool {
    core_affinity::set_for_current(core_affinity::CoreId { id: cpu })
}

/// Lets a thread of any process run where this one may. One that has ended is no error.
pub fn share_cpus_with(thread: libc::pid_t) -> io::Result<()> {
    // SAFETY: a CPU set is a bitmap, and both calls are given its true size.
    let result = unsafe {
        let mut cpus: libc::cpu_set_t = mem::zeroed();
        check(libc::sched_getaffinity(0, size_of_val(&cpus), &mut cpus))?;
        check(libc::sched_setaffinity(thread, size_of_val(&cpus), &cpus))
    };
    match result {
        Err(error) if error.raw_os_error() != Some(libc::ESRCH) => Err(error),
        _ => Ok(()),
    }
}

/// Sends one process SIGKILL.
pub fn kill(pid: u32) -> io::Result<()> {
    signal(pid, libc::SIGKILL)
}

/// False only if no process has this id.
pub fn exists(pid: u32) -> bool {
    !signal(pid, 0).is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH))
}

fn signal(pid: u32, signal: libc::c_int) -> io::Result<()> {
    // Zero and negative numbers name whole groups.
    let pid = libc::pid_t::try_from(pid).ok().filter(|&pid| pid > 0);
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::kill(pid.ok_or(io::ErrorKind::InvalidInput)?, signal) }).map(drop)
}

/// Has the kernel kill this process, even if it is stopped, when the thread that spawned it ends.
pub fn die_with_parent() -> io::Result<()> {
    // SAFETY: this option takes no pointers.
    check(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) }).map(drop)
}

/// Sets the name that `ps` and `top` show for this thread.
pub fn set_name(name: &CStr) -> io::Result<()> {
    // SAFETY: `name` ends in a NUL, and the kernel copies it.
    check(unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) }).map(drop)
}

/// An account to run as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct User {
    uid: libc::uid_t,
    gid: libc::gid_t,
}

impl User {
    /// Looks an account up.
    pub fn named(name: &str) -> io::Result<User> {
        let name = CString::new(name)?;
        // SAFETY: `passwd` is integers and raw pointers, for which zero is valid.
        let mut entry: libc::passwd = unsafe { mem::zeroed() };
        let (mut text, mut found) = (vec![0; 64 << 10], ptr::null_mut());
        // SAFETY: every pointer is valid for the call, and `text` is as long as stated.
        let code = unsafe {
            libc::getpwnam_r(name.as_ptr(), &mut entry, text.as_mut_ptr(), text.len(), &mut found)
        };
        match code {
            0 if found.is_null() => Err(io::Error::new(io::ErrorKind::NotFound, "no such user")),
            0 => Ok(User { uid: entry.pw_uid, gid: entry.pw_gid }),
            _ => Err(io::Error::from_raw_os_error(code)),
        }
    }

    /// Gives up root for this account. Like memcached, does nothing unless run by root.
    pub fn assume(self) -> io::Result<()> {
        // SAFETY: the only pointer is to a list of length zero.
        unsafe {
            if libc::getuid() == 0 || libc::geteuid() == 0 {
                check(libc::setgroups(0, ptr::null()))?;
                check(libc::setgid(self.gid))?;
                check(libc::setuid(self.uid))?;
            }
        }
        Ok(())
    }
}
