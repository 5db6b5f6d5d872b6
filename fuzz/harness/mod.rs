//! What the fuzz targets run. It is compiled into the crate, whose workers are private.

mod client;
mod peer;

use std::rc::Rc;

pub use client::{binary, native, text};
pub use peer::peer;

use crate::cluster::{Layout, Node, NodeId, Seat, Settings, Spec};
use crate::node::{ClientOptions, Host, Process, Setup, Worker};
use crate::store::Memory;
use crate::time::Time;

const SECRET: &[u8] = b"fuzz";
pub(crate) const START: Time = Time { mono_us: 1_000_000, unix_us: 1_800_000_000_000_000 };

struct Heap;

/// Like real pages, and unlike the simulator's, these may be released with junk in them. A peer
/// that lies can put it there.
struct Pages(Vec<u8>);

impl Memory for Pages {
    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }

    fn release_from(&mut self, offset: usize) {
        self.0[offset..].fill(0);
    }
}

impl Host for Heap {
    fn arena(&self, len_bytes: usize) -> Box<dyn Memory> {
        Box::new(Pages(vec![0; len_bytes]))
    }

    fn discard(&self, _: Box<dyn Send>) {}

    fn process(&self) -> Process {
        Process::default()
    }
}

pub(crate) fn node(number: usize) -> Node {
    Node { id: NodeId::of(&number.to_string()), incarnation: number as u64 + 1 }
}

/// A cluster so small that a short input can fill it.
pub(crate) fn define(code: &str, nodes: usize, groups: u16, memory_bytes: u64) -> (Spec, Layout) {
    let settings = Settings {
        name: "fuzz".into(),
        code: code.parse().expect("a valid code"),
        workers: groups,
        groups: Some(groups),
        memory_bytes,
        max_value_bytes: 1024,
        evict: true,
        hash_seed: 0,
        lease_ms: 500,
        give_up_after_ms: 30_000,
        replace_after_ms: 30_000,
        recovery_plan: Default::default(),
        recovery_rate: None,
    };
    let seats = (0..nodes).map(|number| Seat { name: number.to_string(), zone: None }).collect();
    Spec::define(settings, seats).expect("valid settings")
}

pub(crate) fn worker(
    node: Node,
    (spec, layout): &(Spec, Layout),
    core: u16,
    cores: u16,
    client_options: ClientOptions,
) -> Worker {
    let setup = Setup {
        node,
        name: "fuzzed".into(),
        spec: spec.clone(),
        layout: layout.clone().into(),
        core,
        cores,
        secret: SECRET.into(),
        entropy: [0; 32],
        max_connections: 4,
        client_options,
        host: Rc::new(Heap),
    };
    Worker::new(setup, START)
}

#[cfg(test)]
mod tests {
    use std::fs;

    /// The seeds include every input that once failed.
    #[test]
    fn seeds_and_their_mutants_run_clean() {
        let targets = [
            ("text", super::text as fn(&[u8])),
            ("meta", super::text),
            ("binary", super::binary),
            ("native", super::native),
            ("peer", super::peer),
        ];
        for (name, run) in targets {
            for entry in
                fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
            {
                let path = entry.unwrap().path();
                let (mut input, mut rng) = (fs::read(&path).unwrap(), fastrand::Rng::with_seed(0));
                for changes in 0..20 {
                    println!("{} after {changes} changes by seed 0", path.display());
                    run(&input);
                    let at = rng.usize(..input.len());
                    input[at] = rng.u8(..);
                }
            }
        }
    }
}
