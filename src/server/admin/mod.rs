//! The admin port's routes. docs/operations.md lists them.

mod http;
mod metrics;
mod page;
mod progress;
pub mod proof;
pub mod status;
mod summary;

use std::cell::{OnceCell, RefCell};
use std::net::TcpListener;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::coordinator::Reading;
use super::orders::Order;
use super::worker::Workers;
use crate::cluster::{Node, NodeId, Report};
use http::{Code, Request, Response};
use progress::Stopwatch;
use proof::Gate;
use status::Status;

/// How long a caller waits for the coordinator to carry out an order.
const ORDER_TIMEOUT: Duration = Duration::from_secs(5);

/// The admin port. It answers from the start, since a node may wait long for its coordinator.
pub struct Admin {
    gate: RefCell<Gate>,
    state: OnceCell<State>,
    stopwatch: RefCell<Stopwatch>,
}

/// What the routes can reach of a node that has joined its cluster.
#[derive(Clone)]
pub struct State {
    pub node: Node,
    pub reading: watch::Receiver<Reading>,
    pub report: watch::Receiver<Option<Report>>,
    pub orders: mpsc::Sender<Order>,
    pub workers: Rc<Workers>,
}

impl Admin {
    /// Answers requests from now on.
    pub fn start(listener: TcpListener, secret: Vec<u8>) -> Rc<Admin> {
        let (state, stopwatch) = Default::default();
        let admin = Rc::new(Admin { gate: Gate::new(secret).into(), state, stopwatch });
        let router = admin.clone();
        tokio_uring::spawn(http::serve(listener, async move |request| {
            router.route(&request).await
        }));
        admin
    }

    pub fn attach(self: Rc<Admin>, state: State) {
        let mut reading = self.state.get_or_init(|| state).reading.clone();
        tokio_uring::spawn(async move {
            while reading.changed().await.is_ok() {
                self.stopwatch.borrow_mut().observe(&reading.borrow().records);
            }
        });
    }

    async fn route(&self, request: &Request) -> Response {
        match (&*request.method, request.path(), self.state.get()) {
            ("GET" | "HEAD", "/healthz", _) => Response::text(Code::Ok, "ok"),
            ("GET" | "HEAD", "/", _) => Response::html(page::DOCUMENT),
            (_, _, None) => Response::text(Code::Unavailable, "waiting to join its cluster"),
            ("GET" | "HEAD", _, Some(state)) => self.show(request, state),
            ("POST", _, Some(state)) => {
                let verdict = self.gate.borrow_mut().admit(&request.authorization, &request.target);
                match verdict {
                    Ok(()) => change(request, state).await,
                    Err(cause) => Response::text(Code::Forbidden, cause),
                }
            }
            _ => Response::text(Code::MethodNotAllowed, "use GET or POST"),
        }
    }

    /// The routes that anyone may call.
    fn show(&self, request: &Request, state: &State) -> Response {
        let status = || Status::of(&state.reading.borrow(), state.node, &self.stopwatch.borrow());
        match request.path() {
            "/status" => Response::json(&status()),
            "/metrics" => Response::text(Code::Ok, metrics::render(&state.workers, &status())),
            "/readyz" => match state.obstacle() {
                Some(obstacle) => Response::text(Code::Unavailable, obstacle),
                None if request.parameter("whole").is_some() && !status().whole => {
                    Response::text(Code::Unavailable, "the cluster is short of full redundancy")
                }
                None => Response::text(Code::Ok, "ready"),
            },
            "/scrub" => Response::json(&state.workers.scrubs.board()),
            "/nonce" => match self.gate.borrow_mut().issue_nonce() {
                Ok(nonce) => Response::json(&nonce),
                Err(cause) => Response::text(Code::Unavailable, cause),
            },
            _ => Response::text(Code::NotFound, "try /, /status, /metrics, /healthz or /readyz"),
        }
    }
}

/// The routes that need the cluster's secret.
async fn change(request: &Request, state: &State) -> Response {
    match request.path() {
        "/drain" => state.order(Order::Drain, request).await,
        "/remove" => state.order(Order::Remove, request).await,
        "/scrub" => Response::json(&state.workers.scrubs.start()),
        _ => Response::text(Code::NotFound, "try /drain, /remove or /scrub"),
    }
}

impl State {
    /// Why clients should not be sent to this node.
    pub fn obstacle(&self) -> Option<&'static str> {
        let records = &self.reading.borrow().records;
        let is_alone = || {
            let counters = self.workers.stats().counters;
            counters.peer_links_tcp + counters.peer_links_rdma == 0
                || records.is_outvoted(self.node)
        };
        match &*self.report.borrow() {
            None => Some("starting"),
            Some(report) if report.leaving => Some("leaving"),
            _ if !records.is_serving() => Some("a column has no serving owner"),
            _ if records.spec.is_protected() && is_alone() => Some("cut off from its peers"),
            _ => None,
        }
    }

    /// Answers once the order shows in this node's records.
    async fn order(&self, kind: fn(Node) -> Order, request: &Request) -> Response {
        let name = request.parameter("node").unwrap_or_default();
        let order = {
            let records = &self.reading.borrow().records;
            let member = records.members.get(&NodeId::of(name));
            let Some(member) = member.filter(|member| member.registration.name == name) else {
                return Response::text(
                    Code::NotFound,
                    format!("no node is registered as {name:?}"),
                );
            };
            let order = kind(member.registration.node);
            if let Err(cause) = order.check(records) {
                return Response::text(Code::Conflict, cause);
            }
            order
        };
        tracing::info!("an operator asks for {}", request.target.escape_debug());
        let carried_out = async {
            self.orders.send(order).await.ok()?;
            self.reading.clone().wait_for(|now| order.is_done(&now.records)).await.ok().map(drop)
        };
        match timeout(ORDER_TIMEOUT, carried_out).await {
            Ok(Some(())) => Response::json(&name),
            _ => {
                Response::text(Code::Unavailable, "the coordinator has not confirmed it; try again")
            }
        }
    }
}
