//! Proving the cluster's secret to the admin port without sending it.
//!
//! The caller fetches a nonce, and signs it together with its request. A nonce is good once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

const SCHEME: &str = "Xorcache ";
const NONCE_LIFE: Duration = Duration::from_secs(30);
const MAX_NONCES: usize = 1024;

/// The proof was made with another secret.
#[derive(Debug, thiserror::Error)]
#[error("the secret is not this cluster's")]
pub struct Foreign;

/// The value of the `Authorization` header for a POST to `target`.
pub fn authorization(secret: &[u8], nonce: &str, target: &str) -> String {
    let signature = signer(secret, nonce, target).finalize().into_bytes();
    format!("{SCHEME}{nonce}.{}", BASE64.encode(signature))
}

/// The label keeps these signatures apart from those of the peers' handshake.
fn signer(secret: &[u8], nonce: &str, target: &str) -> Hmac<Sha256> {
    let key = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    key.chain_update(format!("xorcache admin\n{nonce}\n{target}"))
}

pub struct Gate {
    secret: Vec<u8>,
    /// Oldest first.
    nonces: VecDeque<(String, Instant)>,
}

impl Gate {
    pub fn new(secret: Vec<u8>) -> Gate {
        Gate { secret, nonces: VecDeque::new() }
    }

    pub fn issue_nonce(&mut self) -> Result<String> {
        let mut bytes = [0; 18];
        getrandom::fill(&mut bytes).context("cannot get random bytes")?;
        if self.nonces.len() == MAX_NONCES {
            self.nonces.pop_front();
        }
        self.nonces.push_back((BASE64.encode(bytes), Instant::now()));
        Ok(BASE64.encode(bytes))
    }

    pub fn admit(&mut self, authorization: &str, target: &str) -> Result<()> {
        ensure!(
            !self.secret.is_empty(),
            "this node runs without --secret-file, so it obeys no one"
        );
        let proof = authorization.strip_prefix(SCHEME).and_then(|proof| proof.split_once('.'));
        let (nonce, signature) = proof.context("this call needs proof of the cluster's secret")?;
        let at = self.nonces.iter().position(|(issued, _)| issued == nonce);
        let issued = at.and_then(|at| self.nonces.remove(at));
        let is_fresh = issued.is_some_and(|(_, issued_at)| issued_at.elapsed() < NONCE_LIFE);
        ensure!(is_fresh, "the nonce is unknown, used or too old");
        let signature = BASE64.decode(signature).unwrap_or_default();
        let verdict = signer(&self.secret, nonce, target).verify_slice(&signature);
        verdict.ok().context(Foreign)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_is_good_for_one_secret_one_target_and_one_use() {
        let mut gate = Gate::new(b"secret".into());
        let mut proof = |secret: &[u8]| authorization(secret, &gate.issue_nonce().unwrap(), "/a");
        let (good, wrong_secret, misdirected) =
            (proof(b"secret"), proof(b"guess"), proof(b"secret"));
        assert!(gate.admit(&wrong_secret, "/a").is_err());
        assert!(gate.admit(&misdirected, "/b").is_err());
        assert!(gate.admit("", "/a").is_err());
        assert!(gate.admit(&good, "/a").is_ok());
        assert!(gate.admit(&good, "/a").is_err());
    }

    #[test]
    fn no_secret_is_not_an_empty_one() {
        let mut gate = Gate::new(Vec::new());
        let proof = authorization(b"", &gate.issue_nonce().unwrap(), "/a");
        assert!(gate.admit(&proof, "/a").is_err());
    }
}
