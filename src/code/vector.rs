//! Vector registers, and running one loop with the widest that the CPU has.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{self as x86, __m256i, __m512i};
use std::sync::LazyLock;

pub(super) static BEST: LazyLock<Kernel> =
    LazyLock::new(|| Kernel::avx512().or_else(Kernel::avx2).unwrap_or(Kernel::PORTABLE));

/// The kernel in use on this CPU: `avx512`, `avx2` or `portable`.
pub fn kernel_name() -> &'static str {
    BEST.name()
}

/// A loop that is compiled once for each vector width.
pub(super) trait Routine {
    /// `V` is one register, and `Line` as many as hold a cache line. It must be inlined, to be
    /// compiled for their instructions.
    ///
    /// # Safety
    ///
    /// The CPU must have those instructions, and the routine's own conditions must hold.
    unsafe fn run<V: Vector, Line: Vector>(self);
}

/// A vector width that this CPU has.
#[derive(Clone, Copy)]
pub(super) struct Kernel(Width);

#[derive(Clone, Copy)]
enum Width {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    /// All of the AVX-512 kernel but its instructions, on any CPU.
    #[cfg(test)]
    Emulated,
}

impl Kernel {
    pub const PORTABLE: Self = Self(Width::Portable);

    fn avx2() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            return Some(Self(Width::Avx2));
        }
        None
    }

    fn avx512() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") {
            return Some(Self(Width::Avx512));
        }
        None
    }

    /// Every kernel that can run here. It says which cannot.
    #[cfg(test)]
    pub fn all() -> Vec<Self> {
        use std::io::{Write, stderr};
        let mut all = vec![Self::PORTABLE, Self(Width::Emulated)];
        for (name, kernel) in [("AVX2", Self::avx2()), ("AVX-512", Self::avx512())] {
            // Not `eprintln!`, whose output the harness hides for a test that passes.
            if kernel.is_none() {
                writeln!(stderr(), "\nNOT RUN: the {name} kernel; this CPU lacks {name}").unwrap();
            }
            all.extend(kernel);
        }
        all
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Width::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Width::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Width::Avx512 => "avx512",
            #[cfg(test)]
            Width::Emulated => "emulated",
        }
    }

    /// # Safety
    ///
    /// The routine's own conditions must hold.
    pub unsafe fn run(self, routine: impl Routine) {
        // SAFETY: a `Kernel` is only made for a CPU that has its instructions.
        unsafe {
            match self.0 {
                Width::Portable => portable(routine),
                #[cfg(target_arch = "x86_64")]
                Width::Avx2 => avx2(routine),
                #[cfg(target_arch = "x86_64")]
                Width::Avx512 => avx512(routine),
                #[cfg(test)]
                Width::Emulated => routine.run::<[u64; 8], [u64; 8]>(),
            }
        }
    }
}

/// Not inlined, or its stack frame would be every caller's.
#[inline(never)]
unsafe fn portable(routine: impl Routine) {
    // SAFETY: the caller vouches for the routine.
    unsafe { routine.run::<u64, [u64; 8]>() }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn avx2(routine: impl Routine) {
    // SAFETY: the caller has detected the feature, and vouches for the routine.
    unsafe { routine.run::<__m256i, [__m256i; 2]>() }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
unsafe fn avx512(routine: impl Routine) {
    // SAFETY: as in `avx2`.
    unsafe { routine.run::<__m512i, __m512i>() }
}

/// A register's worth of bytes. Every bit pattern must be a valid value.
pub(super) trait Vector: Copy {
    /// # Safety
    ///
    /// The CPU must have this vector's instructions.
    unsafe fn xor(self, other: Self) -> Self;

    /// Writes past the caches if it can, which spares reading what is overwritten.
    ///
    /// # Safety
    ///
    /// As for `xor`. `to` must be valid and aligned, and nothing may touch it until [`end_streams`].
    #[inline(always)]
    unsafe fn stream(self, to: *mut Self) {
        // SAFETY: the caller vouches for `to`.
        unsafe { to.write(self) }
    }
}

/// Orders what [`Vector::stream`] has written before all later accesses.
pub(super) fn end_streams() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction.
    unsafe {
        x86::_mm_sfence();
    }
}

impl Vector for u8 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

impl Vector for u64 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

#[cfg(target_arch = "x86_64")]
impl Vector for __m256i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX2.
        unsafe { x86::_mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut Self) {
        // SAFETY: the caller vouches for AVX2 and for `to`.
        unsafe { x86::_mm256_stream_si256(to, self) }
    }
}

#[cfg(target_arch = "x86_64")]
impl Vector for __m512i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX-512F.
        unsafe { x86::_mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut Self) {
        // SAFETY: the caller vouches for AVX-512F and for `to`.
        unsafe { x86::_mm512_stream_si512(to, self) }
    }
}

impl<V: Vector, const N: usize> Vector for [V; N] {
    #[inline(always)]
    unsafe fn xor(mut self, other: Self) -> Self {
        for (ours, theirs) in self.iter_mut().zip(other) {
            // SAFETY: the caller vouches for `V`.
            *ours = unsafe { ours.xor(theirs) };
        }
        self
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut Self) {
        for (at, vector) in self.into_iter().enumerate() {
            // SAFETY: the caller vouches for `V`, and for all of the array.
            unsafe { vector.stream(to.cast::<V>().add(at)) };
        }
    }
}
