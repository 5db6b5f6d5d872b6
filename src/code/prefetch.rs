//! Asking for memory ahead of its use, so that cache misses overlap.
#![allow(unsafe_code)]

pub(super) const LINE_BYTES: usize = 64;

/// Starts to load `items` into the cache. It changes nothing, and does nothing on some CPUs.
#[inline]
pub fn prefetch<T>(items: &[T]) {
    let range = items.as_ptr_range();
    let (start, end) = (range.start.cast::<u8>(), range.end.cast::<u8>());
    let mut line = start.wrapping_sub(start.addr() % LINE_BYTES);
    while line < end {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 has the instruction, and it faults on no address.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line.cast());
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: every AArch64 has the instruction, and it faults on no address.
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) line, options(nostack, readonly));
        }
        line = line.wrapping_add(LINE_BYTES);
    }
}

/// Starts to load one line into the second level, where it displaces nothing that is in use. Any
/// address will do.
#[inline(always)]
pub(super) fn prefetch_for_later(line: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and it faults on no address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(line.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every AArch64 has the instruction, and it faults on no address.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) line, options(nostack, readonly));
    }
}
