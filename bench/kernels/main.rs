//! RDP beside ISA-L's Reed-Solomon: `cargo run --release --example kernels`.

mod isal;

use std::array;
use std::hint::black_box;
use std::process::ExitCode;

use isal::{Isal, Matrix, thread_secs};
use xorcache::code::{Code, kernel_name};

const ROUNDS: usize = 9;
/// The least data that one timing covers.
const SAMPLE_BYTES: usize = 128 << 20;
/// The length of a column that no cache holds.
const LARGE_BYTES: usize = 96 << 20;
const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy)]
enum Operation {
    Encode,
    /// The first two data columns, from all the others.
    Decode,
}

/// Page-aligned, as arenas are.
struct Column {
    buffer: Vec<u8>,
    len: usize,
}

impl Column {
    fn random(len: usize) -> Self {
        let mut buffer = vec![0; len + PAGE_BYTES];
        fastrand::fill(&mut buffer);
        Self { buffer, len }
    }

    fn bytes(&mut self) -> &mut [u8] {
        let start = self.buffer.as_ptr().align_offset(PAGE_BYTES);
        &mut self.buffer[start..][..self.len]
    }
}

enum Coder {
    Rdp(Code),
    Isal([Matrix; 2]),
}

impl Coder {
    fn run<const K: usize>(&self, operation: Operation, from: [&[u8]; K], mut to: [&mut [u8]; 2]) {
        match (self, operation) {
            (Self::Isal(matrices), _) => matrices[operation as usize].apply(from, to),
            (Self::Rdp(code), Operation::Encode) => code.encode(&from, &mut to).unwrap(),
            (Self::Rdp(code), Operation::Decode) => {
                let sources: [_; K] = array::from_fn(|at| (at + 2, from[at]));
                code.reconstruct_pair([0, 1], &sources, to).unwrap();
            }
        }
    }

    /// GB of data columns per second, for encoding and for decoding, which must undo it.
    fn measure<const K: usize>(&self, data: [&[u8]; K], spare: &mut [Column; 4]) -> [f64; 2] {
        let [left, right, first, second] = spare.each_mut().map(Column::bytes);
        let time = |operation, from, [left, right]: [&mut [u8]; 2]| {
            let repeats = SAMPLE_BYTES.div_ceil(K * left.len());
            let started = thread_secs();
            (0..repeats).for_each(|_| self.run::<K>(operation, black_box(from), [left, right]));
            (repeats * K * left.len()) as f64 / (thread_secs() - started) / 1e9
        };
        let encode = time(Operation::Encode, data, [left, right]);
        let survivors = [&data[2..], &[left, right]].concat().try_into().unwrap();
        first.fill(0);
        second.fill(0);
        let decode = time(Operation::Decode, survivors, [first, second]);
        assert!(first == data[0] && second == data[1], "decoding did not give the data back");
        [encode, decode]
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn compare<const K: usize>(isal: &Isal) {
    let code: Code = format!("rdp:{K}+2").parse().unwrap();
    let coders = [Coder::Rdp(code), Coder::Isal(isal.encoder_and_decoder(K))];
    for (place, bytes) in
        [("cache", code.unit_bytes()), ("cache", 64 << 10), ("memory", LARGE_BYTES)]
    {
        let len = bytes - bytes % code.unit_bytes();
        let mut data: [_; K] = array::from_fn(|_| Column::random(len));
        let data = data.each_mut().map(|column| &*column.bytes());
        let mut spare = array::from_fn(|_| Column::random(len));
        // The two take turns, so that a change in the machine's speed meets both.
        let rounds =
            [(); ROUNDS].map(|()| coders.each_ref().map(|coder| coder.measure(data, &mut spare)));
        for (at, operation) in ["encode", "decode two"].into_iter().enumerate() {
            let pairs = || rounds.iter().map(|[ours, theirs]| (ours[at], theirs[at]));
            println!(
                "| {K}+2 | {operation} | {} KiB, {place} | {:.1} | {:.1} | {:.2} |",
                len >> 10,
                median(pairs().map(|(ours, _)| ours)),
                median(pairs().map(|(_, theirs)| theirs)),
                median(pairs().map(|(ours, theirs)| ours / theirs)),
            );
        }
    }
}

fn main() -> ExitCode {
    let Some(isal) = Isal::load() else {
        eprintln!("cannot load libisal.so.2; on Debian, install libisal-dev");
        return ExitCode::FAILURE;
    };
    println!("Medians of {ROUNDS} rounds, with the {} kernel.\n", kernel_name());
    println!("| shape | operation | column | RDP, GB/s | ISA-L, GB/s | ratio |");
    println!("| --- | --- | --- | ---: | ---: | ---: |");
    compare::<4>(&isal);
    compare::<6>(&isal);
    ExitCode::SUCCESS
}
