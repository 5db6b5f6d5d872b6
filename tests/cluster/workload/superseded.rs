//! Tempts an owner that has been replaced, and cannot know it, to answer from what it has.

use crate::harness::{Client, Fleet, Request};

const KEYS: usize = 24;
const OLD: &[u8] = &[b'o'; 300];
const NEW: &[u8] = &[b'n'; 300];

/// Keys that one node owns. Each has its own connection to that node, so that a question that
/// must wait does not shield the next.
pub struct Superseded(Vec<Probe>);

struct Probe {
    key: String,
    kind: Kind,
    old_token: u64,
    client: Client,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    ReadAfterSet,
    ReadAfterDelete,
    SwapAfterSet,
}

impl Superseded {
    /// Call while `owner` is well.
    pub fn store(fleet: &Fleet, owner: usize) -> Self {
        let status = fleet.whole_status();
        let keys = (0..).map(|i| format!("superseded:{i}")).filter(|k| status.owner(k) == owner);
        let kinds = [Kind::ReadAfterSet, Kind::ReadAfterDelete, Kind::SwapAfterSet];
        let probe = |(key, kind): (String, Kind)| {
            let mut client = fleet.client(owner);
            client.set(&key, OLD);
            let item = client.call(Request::line(format!("gets {key}"))).into_item();
            Probe { key, kind, old_token: item.unwrap().cas.unwrap(), client }
        };
        Self(keys.zip(kinds.into_iter().cycle()).take(KEYS).map(probe).collect())
    }

    /// Changes the keys through another node, which takes until they have new owners, and then
    /// asks the old one. One at a time, so that the old owner is sent few of the changes.
    pub fn change_and_ask(&mut self, elsewhere: &mut Client) {
        for Probe { key, kind, .. } in &self.0 {
            match kind {
                Kind::ReadAfterDelete => {
                    elsewhere.expect(Request::line(format!("delete {key}")), "DELETED");
                }
                _ => elsewhere.set(key, NEW),
            }
        }
        for Probe { key, kind, old_token, client } in &mut self.0 {
            let question = match kind {
                Kind::SwapAfterSet => format!("cas {key} 0 0 1 {old_token}\r\nx\r\n"),
                _ => format!("get {key}\r\n"),
            };
            client.send(question.as_bytes());
        }
    }

    /// Call once the old owner is back.
    pub fn check_answers(self) {
        for Probe { key, kind, mut client, .. } in self.0 {
            let reply = client.read_reply();
            if kind == Kind::SwapAfterSet {
                assert!(reply.is("EXISTS"), "{key}: an old CAS token got {reply:?}");
            } else {
                let (found, expected) = (reply.into_item(), kind == Kind::ReadAfterSet);
                let value = found.as_ref().map(|item| &item.value[..]);
                assert!(value == expected.then_some(NEW), "{key} is stale: {found:?}");
            }
        }
    }
}
