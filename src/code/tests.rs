//! The codes against their definition, through the public API.

use fastrand::Rng;

use super::{Code, Error, multiply_into};

const BLOCK: usize = 1024;

pub(super) fn seeded(seed: u64) -> Rng {
    println!("seed {seed}");
    Rng::with_seed(seed)
}

pub(super) fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Shift-and-add multiplication in GF(2^8).
pub(super) fn long_product(left: u8, right: u8) -> u8 {
    (0..8)
        .rev()
        .fold(0, |sum: u8, bit| (sum << 1) ^ ((sum >> 7) * 0x1d) ^ ((right >> bit & 1) * left))
}

/// Each way to lose at most m columns, as a bit mask.
fn every_loss(code: Code) -> impl Iterator<Item = u32> {
    (0..1u32 << code.columns())
        .filter(move |lost| lost.count_ones() as usize <= code.parity_columns())
}

/// Reed-Solomon's matrix is the same for every shape, so a few of them stand for the rest.
fn every_code() -> impl Iterator<Item = Code> {
    let rdp = (2..=12).map(|k| format!("rdp:{k}+2"));
    let rs = ["2+1", "2+4", "3+1", "4+2", "4+3", "6+2", "5+4", "12+2"].map(|s| format!("rs:{s}"));
    rdp.chain(rs).chain((1..=5).map(|n| format!("copies:{n}"))).map(|name| name.parse().unwrap())
}

/// Appends the parity columns to `data`, byte by byte from the definition.
fn with_parity(code: Code, data: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (k, len) = (data.len(), data[0].len());
    if k == 1 {
        return vec![data[0].clone(); code.columns()];
    }
    if code.to_string().starts_with("rs:") {
        let parity = (0..code.parity_columns()).map(|number| cauchy_parity(number as u8, data));
        return data.iter().cloned().chain(parity).collect();
    }
    let p = (k + 1..).find(|n| (2..*n).all(|divisor| n % divisor != 0)).unwrap();
    let mut grid = data.to_vec();
    grid.resize(p - 1, vec![0; len]);
    grid.push((0..len).map(|at| data.iter().fold(0, |sum, column| sum ^ column[at])).collect());

    let mut diagonals = vec![0; len];
    for (j, column) in grid.iter().enumerate() {
        for (at, byte) in column.iter().enumerate() {
            let i = at / BLOCK % (p - 1);
            let diagonal = (i + j) % p;
            if diagonal != p - 1 {
                diagonals[at - i * BLOCK + diagonal * BLOCK] ^= byte;
            }
        }
    }
    [data, &[grid.pop().unwrap(), diagonals]].concat()
}

fn cauchy_parity(i: u8, data: &[Vec<u8>]) -> Vec<u8> {
    let quotient = |over, under| (0..=255).find(|&q| long_product(q, under) == over).unwrap();
    let cauchy = |i: u8, j: u8| quotient(1, i ^ (4 + j));
    let scaled = |j| quotient(cauchy(i, j), cauchy(0, j));
    let mut parity = vec![0; data[0].len()];
    for (j, column) in data.iter().enumerate() {
        let factor = quotient(scaled(j as u8), scaled(0));
        let products: Vec<_> = (0..=255).map(|byte| long_product(factor, byte)).collect();
        parity.iter_mut().zip(column).for_each(|(sum, &byte)| *sum ^= products[usize::from(byte)]);
    }
    parity
}

pub(super) fn random_columns(code: Code, units: usize, rng: &mut Rng) -> Vec<Vec<u8>> {
    let len = units * code.unit_bytes();
    let data: Vec<_> = (0..code.data_columns()).map(|_| random_bytes(rng, len)).collect();
    with_parity(code, &data)
}

#[test]
fn encoding_matches_the_definition() {
    let mut rng = seeded(2);
    for (code, units) in every_code().flat_map(|code| [(code, 0), (code, 1), (code, 3)]) {
        let columns = random_columns(code, units, &mut rng);
        let (data, expected) = columns.split_at(code.data_columns());
        let mut parity = vec![random_bytes(&mut rng, data[0].len()); code.parity_columns()];
        let data: Vec<_> = data.iter().map(Vec::as_slice).collect();
        let mut outputs: Vec<_> = parity.iter_mut().map(Vec::as_mut_slice).collect();
        code.encode(&data, &mut outputs).unwrap();
        assert!(parity == expected, "{code}, {units} units");
    }
}

#[test]
fn every_column_comes_back_from_every_set_of_k_or_more() {
    let mut rng = seeded(3);
    for code in every_code() {
        let columns = random_columns(code, 2, &mut rng);
        for lost in every_loss(code) {
            let mut sources: Vec<_> = columns.iter().map(Vec::as_slice).enumerate().collect();
            sources.retain(|(column, _)| lost >> column & 1 == 0);
            rng.shuffle(&mut sources);
            for (target, expected) in columns.iter().enumerate() {
                let mut out = vec![0xa5; expected.len()];
                code.reconstruct(target, &sources, &mut out).unwrap();
                assert!(out == *expected, "{code}: column {target}, without {lost:#b}");
            }
        }
    }
}

#[test]
fn every_pair_comes_back_together() {
    let mut rng = seeded(8);
    for code in every_code().filter(|code| code.parity_columns() == 2) {
        let (columns, all) = (random_columns(code, 2, &mut rng), 0..code.columns());
        for targets in all.clone().flat_map(|first| all.clone().map(move |second| [first, second]))
        {
            let mut sources: Vec<_> = columns.iter().map(Vec::as_slice).enumerate().collect();
            sources.retain(|(column, _)| !targets.contains(column));
            let [mut first, mut second] = [0xa5, 0x5a].map(|byte| vec![byte; columns[0].len()]);
            code.reconstruct_pair(targets, &sources, [&mut first, &mut second]).unwrap();
            assert!(
                [&first, &second] == targets.map(|target| &columns[target]),
                "{code}: {targets:?}"
            );
            sources.truncate(code.data_columns() - 1);
            assert!(code.reconstruct_pair(targets, &sources, [&mut first, &mut second]).is_err());
        }
    }
}

/// Every other Reed-Solomon code is the widest with some columns zero or absent.
#[test]
fn coefficients_give_back_every_loss_of_the_widest_reed_solomon_code() {
    let mut rng = seeded(7);
    let code: Code = "rs:12+4".parse().unwrap();
    let columns = random_columns(code, 1, &mut rng);
    for lost in every_loss(code) {
        let (targets, mut sources): (Vec<_>, Vec<_>) =
            (0..code.columns()).partition(|column| lost >> column & 1 == 1);
        rng.shuffle(&mut sources);
        for target in targets {
            let mut sum = [0; 32];
            for (&source, factor) in
                sources.iter().zip(code.coefficients(target, &sources).unwrap())
            {
                multiply_into(&mut sum, &columns[source][..32], factor);
            }
            assert_eq!(sum, columns[target][..32], "column {target}, without {lost:#b}");
        }
    }
}

#[test]
fn coefficients_exist_only_for_bytewise_sums() {
    let of = |name: &str, target, sources: &[usize]| {
        name.parse::<Code>().unwrap().coefficients(target, sources)
    };
    assert_eq!(of("rdp:3+2", 0, &[1, 2, 3]), Some(vec![1, 1, 1]));
    assert_eq!(of("rdp:3+2", 3, &[4, 2, 1, 0]), Some(vec![0, 1, 1, 1]));
    assert_eq!(of("rdp:3+2", 4, &[4]), Some(vec![1]));
    assert_eq!(of("rdp:3+2", 0, &[1, 2, 4]), None);
    assert_eq!(of("rdp:3+2", 4, &[0, 1, 2, 3]), None);
    assert_eq!(of("copies:3", 0, &[2, 1]), Some(vec![1, 0]));
    assert_eq!(of("rs:3+2", 1, &[0, 2, 3]), Some(vec![1, 1, 1]));
    assert_eq!(of("rs:3+2", 1, &[3, 4]), None);
    assert_eq!(of("rs:3+2", 1, &[0, 2, 5]), None);
    assert_eq!(of("rs:3+2", 5, &[0, 1, 2]), None);
}

#[test]
fn the_target_alone_is_enough() {
    let code: Code = "rdp:4+2".parse().unwrap();
    let column = random_bytes(&mut seeded(4), code.unit_bytes());
    let mut out = vec![0; column.len()];
    code.reconstruct(5, &[(5, &column)], &mut out).unwrap();
    assert!(out == column);
}

#[test]
fn applying_a_delta_equals_encoding_again() {
    let mut rng = seeded(5);
    for code in every_code() {
        let (k, unit) = (code.data_columns(), code.unit_bytes());
        let mut columns = random_columns(code, 3, &mut rng);
        let mut ranges = vec![(0, 3 * unit), (3 * unit, 0), (3 * unit - 1, 1), (unit - 1, 2)];
        for max_len in [64, 2 * BLOCK, 3 * unit].repeat(k.max(4)) {
            let len = rng.usize(..=max_len);
            ranges.push((rng.usize(..=3 * unit - len), len));
        }
        for (round, (offset, len)) in ranges.into_iter().enumerate() {
            let (source, delta) = (round % k, random_bytes(&mut rng, len));
            let mut data = columns[..k].to_vec();
            data[source][offset..].iter_mut().zip(&delta).for_each(|(byte, by)| *byte ^= by);
            for (held, arena) in columns.iter_mut().enumerate() {
                code.apply_delta(held, source, offset, &delta, arena);
            }
            assert!(columns == with_parity(code, &data), "{code}: {len} at {source}/{offset}");
        }
    }
}

#[test]
fn a_delta_changes_the_diagonals_as_in_the_documented_example() {
    let blocks = |bytes: [u8; 4]| bytes.map(|byte| [byte; BLOCK]).concat();
    let [a, b, c, d] = [1, 2, 4, 8];
    let mut diagonals = blocks([0; 4]);
    let code: Code = "rdp:4+2".parse().unwrap();
    code.apply_delta(5, 1, 0, &blocks([a, b, c, d]), &mut diagonals);
    assert!(diagonals == blocks([b, a ^ c, b ^ d, c]));
}

#[test]
fn bad_sources_are_errors_and_leave_the_output_alone() {
    let code: Code = "rdp:2+2".parse().unwrap();
    let unit: &[u8] = &[1; 2048];
    let refusal = |target, sources: &[(usize, &[u8])], len| {
        let mut out = vec![7; len];
        let error = code.reconstruct(target, sources, &mut out).unwrap_err();
        assert!(out == vec![7; len]);
        error
    };
    assert_eq!(refusal(4, &[(0, unit), (1, unit)], 2048), Error::NoSuchColumn(4));
    assert_eq!(refusal(0, &[(1, unit), (99, unit)], 2048), Error::NoSuchColumn(99));
    assert_eq!(refusal(0, &[(1, unit), (1, unit)], 2048), Error::DuplicateColumn(1));
    assert_eq!(refusal(0, &[(1, unit)], 2048), Error::ColumnCount { needed: 2, given: 1 });
    assert_eq!(refusal(0, &[(1, unit), (2, &unit[1..])], 2048), Error::UnequalLength(2));
    assert_eq!(
        refusal(0, &[(1, &unit[..9]), (2, &unit[..9])], 9),
        Error::PartialUnit { len_bytes: 9, unit_bytes: 2048 }
    );
}

#[test]
fn encoding_refuses_the_wrong_shape() {
    let code: Code = "rdp:2+2".parse().unwrap();
    let (unit, row, short): (&[u8], &mut [u8], &mut [u8]) = (&[1; 2048], &mut [0; 2048], &mut []);
    let one_of_two = Err(Error::ColumnCount { needed: 2, given: 1 });
    assert_eq!(code.encode(&[unit], &mut [row, short]), one_of_two);
    assert_eq!(code.encode(&[unit, unit], &mut [row]), one_of_two);
    assert_eq!(code.encode(&[unit, unit], &mut [row, short]), Err(Error::UnequalLength(3)));
}
