//! ISA-L's Reed-Solomon. It is loaded at run time, so that nothing needs it to build.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::mem::transmute;

/// ISA-L expands each coefficient into a table of this length.
const TABLE_BYTES: usize = 32;

type Cauchy = unsafe extern "C" fn(*mut u8, c_int, c_int);
type Invert = unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int;
type Expand = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type Multiply =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

pub struct Isal {
    cauchy: Cauchy,
    invert: Invert,
    expand: Expand,
    multiply: Multiply,
}

/// Two rows of k coefficients, ready for use.
pub struct Matrix {
    tables: Vec<u8>,
    multiply: Multiply,
}

impl Isal {
    pub fn load() -> Option<Self> {
        // SAFETY: the names end in NUL, the library is never closed, and each type above is its
        // function's declaration in `erasure_code.h`.
        unsafe {
            let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW).as_mut()?;
            let mut find = |name: &CStr| {
                Some(libc::dlsym(library, name.as_ptr())).filter(|symbol| !symbol.is_null())
            };
            Some(Self {
                cauchy: transmute::<*mut c_void, Cauchy>(find(c"gf_gen_cauchy1_matrix")?),
                invert: transmute::<*mut c_void, Invert>(find(c"gf_invert_matrix")?),
                expand: transmute::<*mut c_void, Expand>(find(c"ec_init_tables")?),
                multiply: transmute::<*mut c_void, Multiply>(find(c"ec_encode_data")?),
            })
        }
    }

    /// The matrix that gives both parities from k data columns, and the one that gives the first
    /// two data columns from all the others.
    pub fn encoder_and_decoder(&self, k: usize) -> [Matrix; 2] {
        let (mut generator, mut inverse) = (vec![0; (k + 2) * k], vec![0; k * k]);
        // SAFETY: the generator has k+2 rows of k, and both sides of the inversion k rows of k.
        unsafe {
            (self.cauchy)(generator.as_mut_ptr(), k as c_int + 2, k as c_int);
            let mut survivors = generator[2 * k..].to_vec();
            assert_eq!((self.invert)(survivors.as_mut_ptr(), inverse.as_mut_ptr(), k as c_int), 0);
        }
        [&generator[k * k..], &inverse[..2 * k]].map(|rows| {
            let mut tables = vec![0; rows.len() * TABLE_BYTES];
            // SAFETY: there are two rows of k, and room for a table for each coefficient.
            unsafe { (self.expand)(k as c_int, 2, rows.as_ptr(), tables.as_mut_ptr()) };
            Matrix { tables, multiply: self.multiply }
        })
    }
}

impl Matrix {
    pub fn apply<const K: usize>(&self, sources: [&[u8]; K], outputs: [&mut [u8]; 2]) {
        let len = outputs[0].len();
        assert!(sources.iter().all(|source| source.len() == len) && outputs[1].len() == len);
        assert_eq!(self.tables.len(), 2 * K * TABLE_BYTES);
        let (sources, outputs) = (sources.map(<[u8]>::as_ptr), outputs.map(<[u8]>::as_mut_ptr));
        let (len, tables) = (len.try_into().expect("below 2 GiB"), self.tables.as_ptr());
        // SAFETY: the lengths of the tables and of every column have just been checked.
        unsafe { (self.multiply)(len, K as c_int, 2, tables, sources.as_ptr(), outputs.as_ptr()) }
    }
}

/// The CPU time of this thread, which other processes disturb less than they do the clock.
pub fn thread_secs() -> f64 {
    let mut time = libc::timespec::default();
    // SAFETY: `time` is valid for the call to write.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
