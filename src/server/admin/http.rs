//! Just enough HTTP: one request per connection, bounded in size, time and number.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// One more ends the oldest, so that idle and slow clients cannot keep a new one waiting.
const MAX_CONNECTIONS: usize = 128;
/// Accepting pauses after so many. In a flood, that lets each connection be read long before it is
/// the oldest, and leaves the control thread time for its other work.
const ACCEPT_BATCH: usize = 16;
const ACCEPT_PAUSE: Duration = Duration::from_millis(1);
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 64;
/// For the request to arrive, and again for the response to leave.
const TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(10);

/// A request's head. No route takes a body.
pub struct Request {
    pub method: String,
    /// The path and the query.
    pub target: String,
    /// Empty if there is no such header.
    pub authorization: String,
}

impl Request {
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }

    /// Its value as sent, since no name needs escaping. Empty for a bare `?name`.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        let pairs = self.target.split_once('?')?.1.split('&');
        let mut pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.find(|pair| pair.0 == name).map(|pair| pair.1)
    }
}

#[derive(Clone, Copy)]
pub enum Code {
    Ok,
    BadRequest,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Conflict,
    HeadTooLarge,
    Unavailable,
}

pub struct Response {
    code: Code,
    content_type: &'static str,
    body: String,
}

impl Response {
    pub fn text(code: Code, text: impl Display) -> Response {
        let body = format!("{}\n", text.to_string().trim_end());
        Response { code, content_type: "text/plain; charset=utf-8", body }
    }

    pub fn json(value: &impl Serialize) -> Response {
        let body = serde_json::to_string(value).expect("every answer has a JSON form") + "\n";
        Response { code: Code::Ok, content_type: "application/json", body }
    }

    pub fn html(document: &str) -> Response {
        Response { code: Code::Ok, content_type: "text/html; charset=utf-8", body: document.into() }
    }

    fn encode(&self, with_body: bool) -> Vec<u8> {
        let status = match self.code {
            Code::Ok => "200 OK",
            Code::BadRequest => "400 Bad Request",
            Code::Forbidden => "403 Forbidden",
            Code::NotFound => "404 Not Found",
            Code::MethodNotAllowed => "405 Method Not Allowed\r\nAllow: GET, HEAD, POST",
            Code::Conflict => "409 Conflict",
            Code::HeadTooLarge => "431 Request Header Fields Too Large",
            Code::Unavailable => "503 Service Unavailable",
        };
        let text = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {}\r\nContent-Length: {}\r\n\
             Cache-Control: no-store\r\nConnection: close\r\n\r\n{}",
            self.content_type,
            self.body.len(),
            if with_body { &self.body } else { "" },
        );
        text.into_bytes()
    }
}

/// The open connections, oldest first.
#[derive(Default)]
struct Connections(VecDeque<Connection>);

struct Connection {
    task: JoinHandle<()>,
    /// It waits for this node, and not for its client.
    is_routing: Rc<Cell<bool>>,
}

impl Connections {
    /// Closes the oldest that waits for its client, or else the oldest of all, if `most` are open.
    fn make_room(&mut self, most: usize) {
        self.0.retain(|it| !it.task.is_finished());
        if self.0.len() >= most {
            let oldest = self.0.iter().position(|it| !it.is_routing.get()).unwrap_or(0);
            self.0.remove(oldest).into_iter().for_each(|it| it.task.abort());
        }
    }
}

/// Answers each request by `route`, which must bound its own time.
///
/// These sockets are not on the io_uring, where an abandoned read would keep one open.
pub async fn serve(
    listener: std::net::TcpListener,
    route: impl AsyncFn(Request) -> Response + 'static,
) {
    let listener = listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener));
    let listener = match listener {
        Ok(listener) => listener,
        Err(error) => return tracing::error!("cannot serve the admin port: {error}"),
    };
    let (route, mut connections) = (Rc::new(route), Connections::default());
    loop {
        for _ in 0..ACCEPT_BATCH {
            let Ok((socket, _)) = listener.accept().await else {
                // The process may be out of descriptors. The last connection gets its turn first.
                sleep(ACCEPT_RETRY).await;
                connections.make_room(1);
                continue;
            };
            connections.make_room(MAX_CONNECTIONS);
            let (route, is_routing) = (route.clone(), Rc::new(Cell::new(false)));
            let flag = is_routing.clone();
            let task = tokio_uring::spawn(async move {
                if let Err(error) = exchange(socket, &*route, &flag).await {
                    tracing::debug!("lost an admin connection: {error}");
                }
            });
            connections.0.push_back(Connection { task, is_routing });
        }
        sleep(ACCEPT_PAUSE).await;
    }
}

async fn exchange(
    mut socket: TcpStream,
    route: &impl AsyncFn(Request) -> Response,
    is_routing: &Cell<bool>,
) -> io::Result<()> {
    let reply = match timeout(TIMEOUT, receive(&mut socket)).await?? {
        Ok(request) => {
            let with_body = request.method != "HEAD";
            is_routing.set(true);
            route(request).await.encode(with_body)
        }
        Err(refusal) => refusal.encode(true),
    };
    is_routing.set(false);
    timeout(TIMEOUT, send(&mut socket, reply)).await?
}

async fn receive(socket: &mut TcpStream) -> io::Result<Result<Request, Response>> {
    let (mut socket, mut head) = (socket.take(MAX_HEAD_BYTES as u64), Vec::new());
    loop {
        if let Some(parsed) = parse(&head) {
            return Ok(parsed);
        } else if socket.read_buf(&mut head).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
}

async fn send(socket: &mut TcpStream, reply: Vec<u8>) -> io::Result<()> {
    socket.write_all(&reply).await?;
    drop(reply);
    socket.shutdown().await?;
    // Closing with input unread would reset the connection, and could destroy the reply.
    tokio::io::copy(socket, &mut tokio::io::sink()).await.map(drop)
}

/// The request or its refusal, once `head` is enough to tell.
fn parse(head: &[u8]) -> Option<Result<Request, Response>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    Some(match request.parse(head) {
        Ok(httparse::Status::Complete(_)) => {
            let mut headers = request.headers.iter();
            let found = headers.find(|header| header.name.eq_ignore_ascii_case("authorization"));
            Ok(Request {
                method: request.method?.into(),
                target: request.path?.into(),
                authorization: String::from_utf8_lossy(found.map_or(b"", |it| it.value)).into(),
            })
        }
        Ok(httparse::Status::Partial) if head.len() < MAX_HEAD_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Err(Response::text(Code::HeadTooLarge, "the request's head is too large"))
        }
        Err(error) => Err(Response::text(Code::BadRequest, format!("not HTTP: {error}"))),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_taken_only_when_its_head_is_whole() {
        let head = b"POST /drain?now&node=a HTTP/1.1\r\nAUTHORIZATION: proof\r\n\r\n";
        (0..head.len()).for_each(|len| assert!(parse(&head[..len]).is_none()));
        let Some(Ok(request)) = parse(head) else { panic!("refused") };
        assert_eq!((request.path(), &*request.authorization), ("/drain", "proof"));
        let parameters = ["now", "node", "no"].map(|name| request.parameter(name));
        assert_eq!(parameters, [Some(""), Some("a"), None]);
    }

    #[test]
    fn a_response_without_its_body_still_gives_the_length() {
        let encode =
            |with_body| String::from_utf8(Response::text(Code::Ok, "ok").encode(with_body));
        let full = encode(true).unwrap();
        assert!(full.starts_with("HTTP/1.1 200 OK\r\n") && full.contains("Content-Length: 3\r\n"));
        assert_eq!(encode(false).unwrap() + "ok\n", full);
    }

    #[test]
    fn bad_and_endless_heads_are_refused() {
        let many_headers = format!("GET / HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(MAX_HEADERS + 1));
        let endless = format!("GET /{}", "x".repeat(MAX_HEAD_BYTES));
        for (head, code) in [("get key\r\n", 400), (&many_headers, 431), (&endless, 431)] {
            let Some(Err(refusal)) = parse(head.as_bytes()) else { panic!("taken") };
            assert!(refusal.encode(true).starts_with(format!("HTTP/1.1 {code} ").as_bytes()));
        }
    }
}
