//! Just enough HTTP: one request per connection, bounded in size, time and number.

use std::io;
use std::net::Shutdown;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_uring::net::{TcpListener, TcpStream};

const MAX_CONNECTIONS: usize = 64;
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 64;
const READ_BYTES: usize = 4 << 10;
/// For the whole exchange.
const TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub struct Request<'a> {
    pub method: &'a str,
    /// Without the query.
    pub path: &'a str,
}

#[derive(Clone, Copy)]
pub enum Status {
    Ok,
    BadRequest,
    NotFound,
    MethodNotAllowed,
    HeadTooLarge,
    Unavailable,
}

pub struct Response {
    status: Status,
    content_type: &'static str,
    body: String,
}

impl Response {
    pub fn text(status: Status, line: &str) -> Response {
        Response { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n") }
    }

    pub fn json(value: &serde_json::Value) -> Response {
        Response {
            status: Status::Ok,
            content_type: "application/json",
            body: format!("{value}\n"),
        }
    }

    fn encode(&self, with_body: bool) -> Vec<u8> {
        let status = match self.status {
            Status::Ok => "200 OK",
            Status::BadRequest => "400 Bad Request",
            Status::NotFound => "404 Not Found",
            Status::MethodNotAllowed => "405 Method Not Allowed\r\nAllow: GET, HEAD",
            Status::HeadTooLarge => "431 Request Header Fields Too Large",
            Status::Unavailable => "503 Service Unavailable",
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

/// Answers each request by `route`, for as long as it is polled.
pub async fn serve(
    listener: std::net::TcpListener,
    route: impl Fn(&Request) -> Response + 'static,
) {
    let (listener, route) = (TcpListener::from_std(listener), Rc::new(route));
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let route = route.clone();
        tokio_uring::spawn(async move {
            if let Ok(Err(error)) = timeout(TIMEOUT, exchange(&socket, &*route)).await {
                tracing::debug!("lost an admin connection: {error}");
            }
            // Dropping a read does not cancel it, and it would hold the socket open.
            let _ = socket.shutdown(Shutdown::Both);
            drop(place);
        });
    }
}

async fn exchange(socket: &TcpStream, route: &impl Fn(&Request) -> Response) -> io::Result<()> {
    let mut head = Vec::new();
    let reply = loop {
        match answer(&head, route) {
            Some(reply) => break reply,
            None => head.extend(read(socket).await?.ok_or(io::ErrorKind::UnexpectedEof)?),
        }
    };
    socket.write_all(reply).await.0?;
    socket.shutdown(Shutdown::Write)?;
    // Closing with input unread would reset the connection, and could destroy the reply.
    while read(socket).await?.is_some() {}
    Ok(())
}

async fn read(socket: &TcpStream) -> io::Result<Option<Vec<u8>>> {
    let (result, bytes) = socket.read(Vec::with_capacity(READ_BYTES)).await;
    Ok((result? > 0).then_some(bytes))
}

/// The reply, once `head` is enough to give one.
fn answer(head: &[u8], route: &impl Fn(&Request) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(head) {
        Ok(httparse::Status::Complete(_)) => {
            let path = request.path?.split('?').next()?;
            route(&Request { method: request.method?, path })
        }
        Ok(httparse::Status::Partial) if head.len() < MAX_HEAD_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Response::text(Status::HeadTooLarge, "the request's head is too large")
        }
        Err(error) => Response::text(Status::BadRequest, &format!("not HTTP: {error}")),
    };
    Some(response.encode(request.method != Some("HEAD")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(head: &str) -> Option<String> {
        let echo = |request: &Request| Response::text(Status::Ok, request.path);
        answer(head.as_bytes(), &echo).map(|reply| String::from_utf8(reply).unwrap())
    }

    #[test]
    fn a_request_is_answered_only_when_its_head_is_whole() {
        let head = "GET /status?pretty HTTP/1.1\r\nHost: x\r\n\r\n";
        (0..head.len()).for_each(|len| assert_eq!(reply(&head[..len]), None));
        let full = reply(head).unwrap();
        assert!(full.starts_with("HTTP/1.1 200 OK\r\n") && full.contains("Content-Length: 8\r\n"));
        let bodiless = reply(&head.replace("GET", "HEAD")).unwrap();
        assert_eq!(bodiless + "/status\n", full);
    }

    #[test]
    fn bad_and_endless_heads_are_refused() {
        let many_headers = format!("GET / HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(MAX_HEADERS + 1));
        let endless = format!("GET /{}", "x".repeat(MAX_HEAD_BYTES));
        for (head, code) in [("get key\r\n", 400), (&many_headers, 431), (&endless, 431)] {
            assert!(reply(head).unwrap().starts_with(&format!("HTTP/1.1 {code} ")));
        }
    }
}
