//! The admin port's routes.

mod http;
mod status;

use std::net::TcpListener;

use tokio::sync::watch;

use super::coordinator::Reading;
use crate::cluster::{Node, Report};
use http::{Request, Response, Status};

/// What the routes can see of the node.
pub struct State {
    pub node: Node,
    pub reading: watch::Receiver<Reading>,
    pub report: watch::Receiver<Option<Report>>,
}

/// Answers requests for as long as it is polled.
pub async fn serve(listener: TcpListener, state: State) {
    http::serve(listener, move |request| route(request, &state)).await;
}

fn route(request: &Request, state: &State) -> Response {
    let page: fn(&State) -> Response = match request.path {
        "/healthz" => |_| Response::text(Status::Ok, "ok"),
        "/readyz" => readiness,
        "/status" => {
            |state| Response::json(&status::of(&state.reading.borrow().records, state.node))
        }
        _ => return Response::text(Status::NotFound, "try /status, /healthz or /readyz"),
    };
    match request.method {
        "GET" | "HEAD" => page(state),
        _ => Response::text(Status::MethodNotAllowed, "use GET"),
    }
}

/// Whether clients should be sent to this node.
fn readiness(state: &State) -> Response {
    let obstacle = match &*state.report.borrow() {
        None => "starting",
        Some(report) if report.leaving => "leaving",
        _ if !state.reading.borrow().records.is_serving() => "a column has no serving owner",
        _ => return Response::text(Status::Ok, "ready"),
    };
    Response::text(Status::Unavailable, obstacle)
}
