//! The messages of etcd's JSON gateway.
//!
//! Bytes travel as base64 and 64-bit numbers as strings, and a field with a zero value is left out.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Value, json};

/// etcd's logical clock: every change has a higher one than all before.
pub type Revision = u64;
pub type LeaseId = u64;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: Revision,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct KeyValue {
    #[serde(deserialize_with = "bytes")]
    pub key: Vec<u8>,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    #[serde(deserialize_with = "number")]
    pub mod_revision: Revision,
}

#[derive(Deserialize)]
pub struct Range {
    pub header: Header,
    #[serde(default)]
    pub kvs: Vec<KeyValue>,
    /// All the keys in the range, those that a filter left out too.
    #[serde(default, deserialize_with = "number")]
    pub count: u64,
}

#[derive(Deserialize)]
pub struct Committed {
    pub header: Header,
    #[serde(default)]
    pub succeeded: bool,
}

#[derive(Deserialize)]
pub struct Lease {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub id: LeaseId,
    /// Zero: it has expired.
    #[serde(rename = "TTL", default, deserialize_with = "number")]
    pub ttl_secs: u64,
}

/// What one member says of itself.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Status {
    #[serde(rename = "dbSize", deserialize_with = "number")]
    pub size_bytes: u64,
    /// The whole cluster's alarms are among them, as in `memberID:7 alarm:NOSPACE`.
    pub errors: Vec<String>,
}

#[derive(Deserialize)]
pub struct Members {
    pub members: Vec<Member>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Member {
    #[serde(rename = "peerURLs")]
    pub peer_urls: Vec<String>,
    #[serde(rename = "clientURLs")]
    pub client_urls: Vec<String>,
    /// It has no vote.
    #[serde(rename = "isLearner")]
    pub is_learner: bool,
}

#[derive(Deserialize)]
pub struct Token {
    pub token: String,
}

/// One message of a streamed reply.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Streamed<T> {
    Result(T),
    Error(Failure),
}

#[derive(Deserialize)]
pub struct Failure {
    /// A gRPC status code.
    #[serde(alias = "grpc_code")]
    pub code: u32,
    pub message: String,
}

/// The events of whole revisions, in order.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Watched {
    pub canceled: bool,
    pub events: Vec<Event>,
}

#[derive(Deserialize)]
pub struct Event {
    #[serde(rename = "type", default)]
    pub kind: EventKind,
    pub kv: KeyValue,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum EventKind {
    #[default]
    Put,
    Delete,
}

/// Changes that are made together, and only if every condition holds.
#[derive(Default, Serialize)]
pub struct Txn {
    compare: Vec<Value>,
    success: Vec<Value>,
}

impl Txn {
    /// Requires that `key` last changed at `revision`. Zero: that it does not exist.
    pub fn expect(mut self, key: &str, revision: Revision) -> Txn {
        let (key, revision) = (encode(key), revision.to_string());
        self.compare.push(json!({ "key": key, "target": "MOD", "mod_revision": revision }));
        self
    }

    pub fn put(self, key: &str, record: &impl Serialize) -> Txn {
        self.put_leased(key, record, 0)
    }

    /// The key goes when the lease expires.
    pub fn put_leased(mut self, key: &str, record: &impl Serialize, lease: LeaseId) -> Txn {
        let value = encode(serde_json::to_vec(record).expect("every record has a JSON form"));
        let put = json!({ "key": encode(key), "value": value, "lease": lease.to_string() });
        self.success.push(json!({ "request_put": put }));
        self
    }

    pub fn delete(mut self, key: &str) -> Txn {
        self.success.push(json!({ "request_delete_range": { "key": encode(key) } }));
        self
    }
}

/// Selects the keys that begin with `prefix`, which ends in a slash.
pub fn under(prefix: &str) -> Value {
    let after_all = format!("{}0", prefix.trim_end_matches('/'));
    json!({ "key": encode(prefix), "range_end": encode(after_all) })
}

/// Selects one key.
pub fn at(key: &str) -> Value {
    json!({ "key": encode(key) })
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)
}

/// etcd's numbers are signed, but a negative one only ever means "none".
fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let signed: i64 = String::deserialize(deserializer)?.parse().map_err(de::Error::custom)?;
    Ok(signed.try_into().unwrap_or(0))
}
