//! A blocking client for the text protocol. It panics on any reply that is badly framed.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::{fmt, thread};

use super::patience;

/// This much fits in the socket buffers, whether or not the server is reading.
const UNBLOCKED_SEND_BYTES: usize = 8 * 1024;

/// One command that draws one reply.
pub struct Request(Vec<u8>);

impl Request {
    pub fn line(line: impl fmt::Display) -> Self {
        Self(format!("{line}\r\n").into_bytes())
    }

    pub fn with_data(line: impl fmt::Display, data: &[u8]) -> Self {
        Self([&Self::line(line).0, data, b"\r\n"].concat())
    }

    pub fn set(key: &str, value: &[u8]) -> Self {
        Self::with_data(format!("set {key} 0 0 {}", value.len()), value)
    }
}

#[derive(Debug, PartialEq)]
pub enum Reply {
    /// Everything up to `END`.
    Items(Vec<Item>),
    Line(String),
}

impl Reply {
    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Line(line) if line.starts_with("SERVER_ERROR"))
    }

    pub fn is(&self, expected: &str) -> bool {
        matches!(self, Self::Line(line) if line == expected)
    }

    /// The answer to a retrieval of one key.
    #[track_caller]
    pub fn into_item(self) -> Option<Item> {
        match self {
            Self::Items(mut items) if items.len() <= 1 => items.pop(),
            other => panic!("expected a hit or a miss, got {other:?}"),
        }
    }
}

#[derive(PartialEq)]
pub struct Item {
    pub key: String,
    pub flags: u32,
    pub value: Vec<u8>,
    pub cas: Option<u64>,
}

impl fmt::Debug for Item {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { key, flags, value, cas } = self;
        let head = value[..value.len().min(24)].escape_ascii();
        write!(f, "{key} (flags {flags}, CAS {cas:?}, {} bytes from \"{head}\")", value.len())
    }
}

pub struct Stats(BTreeMap<String, String>);

impl Stats {
    #[track_caller]
    pub fn number(&self, field: &str) -> u64 {
        let value = self.0.get(field);
        let number = value.and_then(|value| value.parse().ok());
        number.unwrap_or_else(|| panic!("`stats` gives {field} as {value:?}"))
    }

    pub fn is_settled(&self, tolerates: u64) -> bool {
        self.number("cluster_tolerates") == tolerates && self.number("cluster_rebuilding") == 0
    }
}

pub struct Client {
    stream: BufReader<TcpStream>,
    addr: SocketAddr,
}

impl Client {
    pub fn connect(addr: SocketAddr) -> Self {
        let stream = TcpStream::connect(addr);
        Self::over(stream.unwrap_or_else(|error| panic!("cannot connect to {addr}: {error}")))
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(patience())).unwrap();
        stream.set_write_timeout(Some(patience())).unwrap();
        // A connection that is reset already has no peer; the first read will say so.
        let addr = stream.peer_addr().or_else(|_| stream.local_addr()).unwrap();
        Self { stream: BufReader::new(stream), addr }
    }

    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }

    pub fn send(&mut self, bytes: &[u8]) {
        let sent = self.socket().write_all(bytes);
        sent.unwrap_or_else(|error| panic!("cannot send to {}: {error}", self.addr));
    }

    /// Sends all of `requests` without waiting for a reply, and returns the replies in order.
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item = Request>) -> Vec<Reply> {
        let requests: Vec<_> = requests.into_iter().map(|request| request.0).collect();
        let bytes = requests.concat();
        if bytes.len() <= UNBLOCKED_SEND_BYTES {
            self.send(&bytes);
            return requests.iter().map(|_| self.read_reply()).collect();
        }
        // A server may stop reading until its replies are taken, so read while sending.
        let mut socket = self.socket().try_clone().unwrap();
        let sender = thread::spawn(move || socket.write_all(&bytes));
        let replies = requests.iter().map(|_| self.read_reply()).collect();
        sender.join().unwrap().expect("every request was answered, so every request was sent");
        replies
    }

    pub fn call(&mut self, request: Request) -> Reply {
        self.pipeline([request]).remove(0)
    }

    #[track_caller]
    pub fn expect(&mut self, request: Request, expected: &str) {
        assert_eq!(self.call(request), Reply::Line(expected.into()), "from {}", self.addr);
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &[u8]) {
        self.expect(Request::set(key, value), "STORED");
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.call(Request::line(format!("get {key}"))).into_item().map(|item| item.value)
    }

    pub fn stats(&mut self) -> Stats {
        self.send(b"stats\r\n");
        let mut fields = BTreeMap::new();
        loop {
            let line = self.read_line();
            match line.strip_prefix("STAT ").and_then(|stat| stat.split_once(' ')) {
                Some((name, value)) => fields.insert(name.into(), value.into()),
                None if line == "END" => return Stats(fields),
                None => panic!("{} answered `stats` with {line:?}", self.addr),
            };
        }
    }

    /// Whether the server answers, rather than refusing or dropping the connection.
    pub fn is_served(&mut self) -> bool {
        self.socket().write_all(b"version\r\n").is_ok()
            && self.try_read_line().is_ok_and(|line| line.starts_with("VERSION "))
    }

    /// Whether the server hangs up without sending anything more.
    pub fn is_closed(&mut self) -> bool {
        match self.stream.fill_buf() {
            Ok(bytes) => bytes.is_empty(),
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    pub fn read_reply(&mut self) -> Reply {
        self.try_read_reply().unwrap_or_else(|error| panic!("no reply from {}: {error}", self.addr))
    }

    /// For a server that may die at any byte.
    pub fn try_read_reply(&mut self) -> io::Result<Reply> {
        let mut items = Vec::new();
        loop {
            let line = self.try_read_line()?;
            match line.strip_prefix("VALUE ") {
                Some(header) => items.push(self.read_item(header)?),
                None if line == "END" => return Ok(Reply::Items(items)),
                None if items.is_empty() => return Ok(Reply::Line(line)),
                None => panic!("{} sent {line:?} after {items:?}", self.addr),
            }
        }
    }

    pub fn read_line(&mut self) -> String {
        self.try_read_line().unwrap_or_else(|error| panic!("no reply from {}: {error}", self.addr))
    }

    /// Everything before `ending`, which ends in a newline.
    pub fn read_until(&mut self, ending: &str) -> String {
        let mut bytes = Vec::new();
        while !bytes.ends_with(ending.as_bytes()) {
            let read = self.stream.read_until(b'\n', &mut bytes);
            assert!(read.is_ok_and(|len| len > 0), "{} never sent {ending:?}", self.addr);
        }
        String::from_utf8_lossy(&bytes[..bytes.len() - ending.len()]).into_owned()
    }

    fn try_read_line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.stream.read_line(&mut line)?;
        let complete = line.strip_suffix("\r\n").map(String::from);
        complete.ok_or_else(|| io::Error::other(format!("closed or out of step after {line:?}")))
    }

    fn read_item(&mut self, header: &str) -> io::Result<Item> {
        let (key, flags, len, cas) = match header.split(' ').collect::<Vec<_>>()[..] {
            [key, flags, len] => (key, flags, len, None),
            [key, flags, len, cas] => (key, flags, len, Some(cas.parse().unwrap())),
            _ => panic!("{} sent a bad VALUE line: {header:?}", self.addr),
        };
        let mut value = vec![0; len.parse().unwrap()];
        self.stream.read_exact(&mut value)?;
        assert_eq!(self.try_read_line()?, "", "{key} is longer than announced");
        Ok(Item { key: key.into(), flags: flags.parse().unwrap(), value, cas })
    }
}
