//! Checks of etcd: that it answers, would take a failover's writes, and is placed to outlive one.

use std::net::{IpAddr, ToSocketAddrs};

use anyhow::Result;

use super::at_once;
use super::finding::{Finding, Report, failure, ok, warning};
use super::placement::{Addresses, Placement, Seated};
use crate::cli::block_on;
use crate::cluster::{Registration, Spec};
use crate::server::Condition;
use crate::server::etcd::{Access, Definition, Endpoint, Member, Registry};

const MAKE_ROOM: &str = "run `etcdctl compact`, `defrag` and `alarm disarm`, and set \
    --auto-compaction-retention; if permission is denied, grant the user readwrite";

struct Answer {
    definition: Option<Definition>,
    registered: Vec<Registration>,
    condition: Condition,
    /// A proxy, or a user with few rights, may not get them.
    members: Result<Vec<Member>>,
}

/// What each of the configured endpoints answered.
pub struct Etcd {
    endpoints: Vec<Endpoint>,
    answers: Vec<Result<Answer>>,
}

impl Etcd {
    pub fn read(cluster: &str, each: Vec<Access>) -> Etcd {
        let endpoints = each.iter().flat_map(|access| access.endpoints.clone()).collect();
        let ask = async |access| {
            let registry = Registry::new(access, cluster)?;
            let (definition, registered) = registry.read().await?;
            let (condition, members) = (registry.condition().await?, registry.members().await);
            Ok(Answer { definition, registered, condition, members })
        };
        Etcd { endpoints, answers: at_once(each, |access| block_on(ask(access))) }
    }

    fn answer(&self) -> Option<&Answer> {
        self.answers.iter().flatten().next()
    }

    pub fn registered(&self) -> &[Registration] {
        self.answer().map_or(&[], |answer| &answer.registered)
    }

    /// The cluster's definition, and how many nodes it has or will have.
    pub fn cluster(&self) -> Option<(&Spec, usize)> {
        let Definition { spec, founders, .. } = self.answer()?.definition.as_ref()?;
        Some((spec, founders.len().max(self.registered().len())))
    }

    pub fn check(&self, report: &mut Report) {
        report.add("etcd", self.reach());
        let Some(Answer { definition, members, .. }) = self.answer() else { return };
        report.add("etcd writes", self.room());
        if let Some(definition) = definition.as_ref().filter(|it| it.spec.is_protected()) {
            let finding = members.as_ref().map(|members| self.placement(definition, members));
            let unknown =
                |error| warning(format!("{error:#}"), "check `etcdctl member list` yourself");
            report.add("etcd hosts", finding.unwrap_or_else(unknown));
        }
        report.add("definition", defined(definition.as_ref()));
    }

    fn reach(&self) -> Finding {
        let errors = self.answers.iter().filter_map(|answer| answer.as_ref().err());
        let (errors, all) =
            (Vec::from_iter(errors.map(|it| format!("{it:#}"))), self.answers.len());
        let text = format!("{} of {all} members answer", all - errors.len());
        let fault = format!("{text}: {}", errors.join("; "));
        let fix = "start etcd there, with a quorum and on that address; check --etcd and its login";
        match errors.len() {
            0 => ok(text),
            silent if silent < all => warning(fault, fix),
            _ => failure(fault, fix),
        }
    }

    /// That of the member that is worst off.
    fn room(&self) -> Finding {
        let conditions = self.answers.iter().flatten().map(|answer| &answer.condition);
        let worst =
            conditions.max_by_key(|it| (it.refusal.is_some(), it.is_nearly_full(), it.size_bytes));
        let worst = worst.cloned().unwrap_or_default();
        match (worst.warning(), worst.quota_bytes) {
            (Some(fault), _) if worst.refusal.is_some() => failure(fault, MAKE_ROOM),
            (Some(fault), _) => warning(fault, MAKE_ROOM),
            (None, 0) => ok("taken; its quota is unknown"),
            (None, quota) => {
                ok(format!("taken; {} of {} MiB used", worst.size_bytes >> 20, quota >> 20))
            }
        }
    }

    fn placement(
        &self,
        Definition { spec, founders, .. }: &Definition,
        members: &[Member],
    ) -> Finding {
        let seated = |node: &Registration| {
            let founder = founders.iter().find(|seat| seat.name == node.name);
            let ips = node.peer_addresses.iter().chain([&node.client_address, &node.admin_address]);
            let ips = ips.map(|address| address.ip()).filter(|ip| !ip.is_unspecified());
            Seated {
                host: identify(ips),
                zone: founder.and_then(|seat| seat.zone.clone()).or(node.zone.clone()),
            }
        };
        let placement = Placement {
            voters: members.iter().filter(|member| !member.is_learner).map(host_of).collect(),
            nodes: self.registered().iter().map(seated).collect(),
        };
        let (wanted, tolerated) = (spec.code.parity_columns(), placement.hosts_tolerated());
        let fix = format!(
            "run {} members on as many of the nodes' hosts, spread over the zones, or {} on hosts of \
             their own",
            2 * wanted + 1,
            (2 * wanted - 1).max(3),
        );
        let has =
            |member: &&Member| urls(&member.client_urls).any(|url| self.endpoints.contains(&url));
        // Any other endpoint may be a proxy of them all.
        let named = members.iter().filter(has).count();
        let are_too_few = named == self.endpoints.len() && named < members.len().min(wanted + 1);
        if tolerated < wanted {
            let fault = format!(
                "{} survives {wanted} failures, but losing {} of the hosts can take a node and \
                 etcd's quorum, and then there is no failover",
                spec.code,
                tolerated + 1,
            );
            warning(fault, fix)
        } else if let Some(zone) = placement.fatal_zone() {
            warning(format!("losing zone {zone} would take etcd's quorum, and stop failover"), fix)
        } else if are_too_few {
            warning(format!("--etcd names {named} of {} members", members.len()), "name them all")
        } else {
            ok(format!("failover outlives any {wanted} hosts"))
        }
    }
}

fn defined(definition: Option<&Definition>) -> Finding {
    match definition {
        Some(Definition { spec, .. }) => {
            ok(format!("{}, {} MiB per node", spec.code, spec.memory_bytes >> 20))
        }
        None => failure("etcd has none for this cluster", "xorcache init, or correct --cluster"),
    }
}

fn urls(texts: &[String]) -> impl Iterator<Item = Endpoint> {
    texts.iter().filter_map(|text| text.parse().ok())
}

fn host_of(member: &Member) -> Addresses {
    let mut host = Addresses::new();
    for url in urls(&member.peer_urls).chain(urls(&member.client_urls)) {
        match url.authority().to_socket_addrs() {
            Ok(found) => {
                host.extend(identify(found.map(|it| it.ip()).filter(|ip| !ip.is_unspecified())))
            }
            Err(_) => drop(host.insert(url.authority().into())),
        }
    }
    without_loopback(host)
}

const LOOPBACK: &str = "loopback";

fn identify(ips: impl Iterator<Item = IpAddr>) -> Addresses {
    let name = |ip: IpAddr| if ip.is_loopback() { LOOPBACK.into() } else { ip.to_string() };
    without_loopback(ips.map(name).collect())
}

/// Every host has that address, so it tells hosts apart only if there is no other.
fn without_loopback(mut host: Addresses) -> Addresses {
    if host.len() > 1 {
        host.remove(LOOPBACK);
    }
    host
}
