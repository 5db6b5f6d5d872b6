//! How two nodes prove to each other that they belong to one cluster.
//!
//! ```text
//! both, at once:   | "XORC" | version, u16 LE | frame: Hello |
//! dialler:         | HMAC-SHA-256(secret, "dial"   ‖ its Hello ‖ the other's) |
//! then, acceptor:  | HMAC-SHA-256(secret, "accept" ‖ the other's Hello ‖ its own) |
//! ```

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::VERSION;
use crate::cluster::{Node, Spec};
use crate::frame;

const MAGIC: &[u8; 4] = b"XORC";
const PREAMBLE_BYTES: usize = MAGIC.len() + 2;
const MAX_HELLO_BYTES: usize = 2048;
const PROOF_BYTES: usize = 32;

/// A dialler that wants this lane only checks its secret. No link comes of it.
pub const NO_LANE: u16 = u16::MAX;

/// What must match for two nodes to talk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub cluster: String,
    pub code: String,
    /// Tells a cluster from an earlier one of the same name.
    pub fingerprint: u64,
}

impl Identity {
    pub fn of(spec: &Spec) -> Identity {
        let digest = Sha256::digest(spec.limits.hash_seed.to_le_bytes());
        let fingerprint = xxhash_rust::xxh3::xxh3_64(&digest);
        Identity { cluster: spec.name.clone(), code: spec.code.to_string(), fingerprint }
    }
}

/// Each side's opening. Nothing in it counts until the proof has been checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub identity: Identity,
    pub node: Node,
    pub name: String,
    /// From the dialler only: whom it means to reach, and for which lane.
    pub wants: Option<(Node, u16)>,
    pub challenge: [u8; 32],
}

/// Why a handshake failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it does not speak xorcache's peer protocol")]
    Stranger,
    #[error("it speaks wire version {0}, and we speak {VERSION}")]
    Version(u16),
    #[error("its cluster name is {theirs:?}, and ours is {ours:?}")]
    Cluster { theirs: String, ours: String },
    #[error("its code is {theirs:?}, and ours is {ours:?}")]
    Code { theirs: String, ours: String },
    #[error("it belongs to another cluster of the same name")]
    Fingerprint,
    #[error("its cluster secret differs from ours")]
    Secret,
    #[error("it is, or wants, another run of the node at this address")]
    WrongNode,
    #[error("that run of it has been removed, replaced or shut out, or it wants a lane we lack")]
    Unwelcome,
}

/// One side of a handshake in progress.
pub struct Handshake {
    ours: Hello,
    theirs: Option<Hello>,
    key: Hmac<Sha256>,
    input: Vec<u8>,
    /// What to send. After a refusal too, so that both sides can name the cause.
    pub output: Vec<u8>,
}

impl Handshake {
    pub fn new(ours: Hello, secret: &[u8]) -> Handshake {
        let mut output = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        frame::write(&ours, &mut output);
        let key = Hmac::new_from_slice(secret).expect("HMAC takes a key of any length");
        Handshake { ours, theirs: None, key, input: Vec::new(), output }
    }

    /// The name the other side claims, once it has.
    pub fn their_name(&self) -> Option<&str> {
        self.theirs.as_ref().map(|hello| hello.name.as_str())
    }

    /// Takes bytes. Once the other side is proven, gives its Hello and what it sent after.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<Option<(Hello, Vec<u8>)>, Refusal> {
        self.input.extend_from_slice(bytes);
        let is_dialler = self.ours.wants.is_some();
        if self.theirs.is_none() {
            let Some(theirs) = self.read_hello()? else { return Ok(None) };
            let verdict = self.check(&theirs);
            self.theirs = Some(theirs);
            verdict?;
            if is_dialler {
                self.prove();
            }
        }
        let Some((proof, rest)) = self.input.split_at_checked(PROOF_BYTES) else { return Ok(None) };
        if self.transcript(!is_dialler).verify_slice(proof).is_err() {
            // A proof that cannot hold tells the dialler why, and a stranger nothing.
            self.output.extend_from_slice(&[0; PROOF_BYTES]);
            return Err(Refusal::Secret);
        }
        let rest = rest.to_vec();
        if !is_dialler {
            self.prove();
        }
        Ok(self.theirs.take().map(|theirs| (theirs, rest)))
    }

    fn read_hello(&mut self) -> Result<Option<Hello>, Refusal> {
        if !MAGIC.starts_with(&self.input[..self.input.len().min(MAGIC.len())]) {
            return Err(Refusal::Stranger);
        }
        let Some((&[.., low, high], mut rest)) = self.input.split_first_chunk::<PREAMBLE_BYTES>()
        else {
            return Ok(None);
        };
        let version = u16::from_le_bytes([low, high]);
        if version != VERSION {
            return Err(Refusal::Version(version));
        }
        let hello = frame::read(&mut rest, MAX_HELLO_BYTES).map_err(|_| Refusal::Stranger)?;
        if hello.is_some() {
            self.input = rest.to_vec();
        }
        Ok(hello)
    }

    fn check(&self, hello: &Hello) -> Result<(), Refusal> {
        let (ours, theirs) = (self.ours.identity.clone(), hello.identity.clone());
        if theirs.cluster != ours.cluster {
            return Err(Refusal::Cluster { theirs: theirs.cluster, ours: ours.cluster });
        }
        if theirs.code != ours.code {
            return Err(Refusal::Code { theirs: theirs.code, ours: ours.code });
        }
        if theirs.fingerprint != ours.fingerprint {
            return Err(Refusal::Fingerprint);
        }
        match (self.ours.wants, hello.wants) {
            (Some((wanted, _)), None) if wanted == hello.node => Ok(()),
            (None, Some((wanted, _))) if wanted == self.ours.node => Ok(()),
            _ => Err(Refusal::WrongNode),
        }
    }

    fn prove(&mut self) {
        let proof = self.transcript(self.ours.wants.is_some()).finalize().into_bytes();
        self.output.extend_from_slice(&proof);
    }

    fn transcript(&self, by_dialler: bool) -> Hmac<Sha256> {
        let mut hellos = [Some(&self.ours), self.theirs.as_ref()];
        if self.ours.wants.is_none() {
            hellos.reverse();
        }
        let mut bytes = if by_dialler { b"dial".to_vec() } else { b"accept".to_vec() };
        for hello in hellos.into_iter().flatten() {
            frame::encode(hello, &mut bytes);
        }
        self.key.clone().chain_update(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::NodeId;

    type Ending = Result<Option<String>, Refusal>;

    fn hello(number: u8, wants: Option<u8>) -> Hello {
        let node = |number: u8| Node { id: NodeId(number.into()), incarnation: 1 };
        Hello {
            identity: Identity { cluster: "main".into(), code: "rdp:4+2".into(), fingerprint: 7 },
            node: node(number),
            name: format!("node-{number}"),
            wants: wants.map(|number| (node(number), 0)),
            challenge: [number; 32],
        }
    }

    /// Runs both sides a byte at a time. Each ends with the name it accepted, or a refusal.
    fn shake(dialler: Hello, secret: &[u8]) -> [Ending; 2] {
        let mut sides = [Handshake::new(dialler, secret), Handshake::new(hello(2, None), b"right")];
        let mut endings = [Ok(None), Ok(None)];
        for from in [0, 1, 0, 1] {
            for byte in std::mem::take(&mut sides[from].output) {
                if endings[1 - from] == Ok(None) {
                    let ending = sides[1 - from].receive(&[byte]);
                    endings[1 - from] = ending.map(|done| done.map(|(hello, _)| hello.name));
                }
            }
        }
        endings
    }

    #[test]
    fn members_accept_each_other() {
        let names = ["node-2", "node-1"].map(|name| Ok(Some(name.to_owned())));
        assert_eq!(shake(hello(1, Some(2)), b"right"), names);
    }

    #[test]
    fn both_sides_learn_of_a_wrong_secret_or_node() {
        assert_eq!(shake(hello(1, Some(2)), b"wrong"), [Refusal::Secret, Refusal::Secret].map(Err));
        let wrong_node = [Refusal::WrongNode, Refusal::WrongNode].map(Err);
        assert_eq!(shake(hello(1, Some(3)), b"right"), wrong_node);
    }

    #[test]
    fn a_different_identity_is_named() {
        let refusal = |change: fn(&mut Identity)| {
            let mut hello = hello(1, Some(2));
            change(&mut hello.identity);
            let [dialler, acceptor] = shake(hello, b"right");
            assert!(dialler.is_err());
            acceptor.unwrap_err().to_string()
        };
        let expected = r#"its cluster name is "a\nb", and ours is "main""#;
        assert_eq!(refusal(|identity| identity.cluster = "a\nb".into()), expected);
        let expected = r#"its code is "rdp:6+2", and ours is "rdp:4+2""#;
        assert_eq!(refusal(|identity| identity.code = "rdp:6+2".into()), expected);
        assert_eq!(refusal(|identity| identity.fingerprint = 8), Refusal::Fingerprint.to_string());
    }

    #[test]
    fn strangers_and_other_versions_are_refused() {
        let refusal =
            |bytes: &[u8]| Handshake::new(hello(2, None), b"").receive(bytes).unwrap_err();
        assert_eq!(refusal(b"GET"), Refusal::Stranger);
        assert_eq!(refusal(b"XORC\x09\x00"), Refusal::Version(9));
        assert_eq!(refusal(b"XORC\x02\x00\xff\xff\xff\xff"), Refusal::Stranger);
    }

    #[test]
    fn a_proof_does_not_answer_another_challenge() {
        let mut dialler = Handshake::new(hello(1, Some(2)), b"right");
        dialler.receive(&Handshake::new(hello(2, None), b"right").output).unwrap();
        let mut later = Handshake::new(Hello { challenge: [9; 32], ..hello(2, None) }, b"right");
        assert_eq!(later.receive(&dialler.output), Err(Refusal::Secret));
    }
}
