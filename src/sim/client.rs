//! A client connection that speaks the text protocol and writes down all it sees.

use std::collections::VecDeque;

use serde::de::DeserializeOwned;

use super::history::{Answer, History, Request, Verb};
use crate::frame;
use crate::slots::slot_of;

#[derive(Default)]
pub struct Client {
    /// Numbers in the history.
    unanswered: VecDeque<usize>,
    input: Vec<u8>,
    pub is_closed: bool,
    /// Its input is left for [`Client::take_frame`].
    pub is_native: bool,
}

impl Client {
    pub fn is_idle(&self) -> bool {
        self.is_closed || self.unanswered.is_empty()
    }

    /// Notes the request and gives its bytes.
    pub fn send(&mut self, number: usize, request: Request, history: &mut History) -> Vec<u8> {
        let key = key_name(request.key);
        let store = |verb: &str, flags: u32, value: &[u8], token: String| {
            let line = format!("{verb} {key} {flags} 0 {}{token}\r\n", value.len());
            [line.as_bytes(), value, b"\r\n"].concat()
        };
        let bytes = match &request.verb {
            Verb::Get => format!("gets {key}\r\n").into(),
            Verb::GetAndTouch => format!("gats 5000 {key}\r\n").into(),
            Verb::Set(item) => store("set", item.flags, &item.value, String::new()),
            Verb::Add(item) => store("add", item.flags, &item.value, String::new()),
            Verb::Swap { token, new, .. } => {
                store("cas", new.flags, &new.value, format!(" {token}"))
            }
            Verb::Append(suffix) => store("append", 0, suffix, String::new()),
            Verb::Increment => format!("incr {key} 1\r\n").into(),
            Verb::Delete => format!("delete {key}\r\n").into(),
            Verb::Expire => format!("touch {key} -1\r\n").into(),
            Verb::Flush => b"flush_all\r\n".into(),
        };
        self.unanswered.push_back(history.invoke(number, request));
        bytes
    }

    /// Takes bytes from the server; none at all if it has closed.
    pub fn receive(&mut self, bytes: &[u8], history: &mut History) {
        self.is_closed |= bytes.is_empty();
        self.input.extend_from_slice(bytes);
        while !self.is_native
            && let Some((answer, len)) = parse(&self.input)
        {
            self.input.drain(..len);
            history.answer(self.unanswered.pop_front().expect("an answer to no request"), answer);
        }
    }

    pub fn take_frame<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut rest = &self.input[..];
        let frame = frame::read(&mut rest, 1 << 20).expect("a sound frame")?;
        self.input.drain(..self.input.len() - rest.len());
        Some(frame)
    }
}

pub fn key_name(key: usize) -> String {
    format!("key-{key}")
}

/// The slot of the key with this number.
pub fn slot_of_key(key: usize) -> u16 {
    slot_of(key_name(key).as_bytes())
}

/// The first whole reply in `input`, and its length.
fn parse(input: &[u8]) -> Option<(Answer, usize)> {
    let start = memchr::memmem::find(input, b"\r\n")? + 2;
    let line = str::from_utf8(&input[..start - 2]).expect("a reply line is text");
    let answer = match line.split(' ').collect::<Vec<_>>()[..] {
        ["VALUE", _, flags, len, token] => {
            let end = start + len.parse::<usize>().unwrap();
            assert_eq!(input.get(end..end + 7)?, b"\r\nEND\r\n");
            let item = super::history::Item {
                flags: flags.parse().unwrap(),
                value: input[start..end].into(),
            };
            return Some((Answer::Hit(item, token.parse().unwrap()), end + 7));
        }
        ["END" | "NOT_FOUND"] => Answer::Missing,
        ["STORED" | "DELETED" | "TOUCHED" | "OK"] => Answer::Done,
        ["NOT_STORED" | "EXISTS"] => Answer::Refused,
        ["SERVER_ERROR", ..] => Answer::Error,
        [number] => Answer::Count(number.parse().expect(line)),
        _ => panic!("an unexpected reply: {line}"),
    };
    Some((answer, start))
}
