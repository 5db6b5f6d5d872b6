//! One case from start to end: fill, shape, kill, rebuild, heal, verify.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::case::{Case, Condition};
use super::cluster::{Cluster, Launcher, VICTIM};
use super::network::{self, Traffic};
use super::watch::Watch;
use crate::bench::load::{self, Generator};

const CONNECTIONS: usize = 32;
const WARMUP: Duration = Duration::from_millis(500);
/// How long normal throughput is measured.
const BASELINE: Duration = Duration::from_millis(1500);

#[derive(Clone, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub case: Case,
    /// The items that the dead node owned.
    pub lost_bytes: u64,
    /// From the kill until a survivor has a view without the dead node.
    pub detection_secs: f64,
    /// From then until the last recovery data has arrived.
    pub rebuild_secs: f64,
    /// From the kill until the node, restarted after the rebuild, has all its columns back.
    pub full_redundancy_secs: f64,
    /// Recovery payload between the survivors.
    pub recovery_bytes: u64,
    /// Each node's peer link, from the kill to the end of the rebuild.
    pub links: Vec<Traffic>,
    /// The longest that any link needs for that at its rate, if links are shaped.
    pub busiest_link_secs: Option<f64>,
    pub throughput: Option<Throughput>,
}

/// Requests per second.
#[derive(Clone, Copy, Serialize)]
pub struct Throughput {
    pub normal: f64,
    pub rebuilding: f64,
    pub healing: f64,
}

pub fn run(case: Case, loss_bytes: u64, launcher: &mut Launcher) -> Result<Outcome> {
    let nodes = case.code.columns();
    let item_bytes = u64::from(case.setting.item_kib) << 10;
    let keys = (loss_bytes.div_ceil(item_bytes) * case.data_nodes() as u64).try_into()?;
    // Room for parity, and for columns that get more than their share.
    let column_bytes =
        loss_bytes * case.data_nodes() as u64 / (case.groups() * case.code.data_columns()) as u64;
    let memory_bytes = (column_bytes * 5 / 4 + 32 * item_bytes) * case.groups() as u64;
    let mut cluster = launcher.launch(&case, memory_bytes)?;
    let addresses = cluster.addresses();
    let config = load::Config {
        connections: CONNECTIONS,
        keys,
        sizes: (item_bytes as usize).into(),
        read_share: 0.5,
        ..load::Config::on(&addresses[VICTIM + 1..])
    };
    let generator = Generator::connect(&config)?;
    generator.preload()?;

    let rates = || (0..nodes).filter_map(|node| Some((node, case.link_bytes_per_sec(node)?)));
    rates().try_for_each(|(node, rate)| network::shape(node, rate))?;
    let mut experiment = || fail_and_heal(case, keys, &mut cluster);
    let outcome = match case.setting.condition {
        Condition::Loaded => generator.mix_during(experiment),
        Condition::Idle | Condition::Throttled => experiment(),
    };
    rates().try_for_each(|(node, _)| network::unshape(node))?;
    let outcome = outcome?;
    generator.read_all()?.ensure_flawless()?;
    Ok(outcome)
}

fn fail_and_heal(case: Case, keys: u32, cluster: &mut Cluster) -> Result<Outcome> {
    let (addresses, spare) = (cluster.addresses(), case.code.parity_columns());
    let is_loaded = case.setting.condition == Condition::Loaded;
    Watch::connect(&addresses)?.until("the fill", |now| now.is_settled(spare, keys))?;
    let lost_bytes = Watch::connect(&addresses[..=VICTIM])?.sample()?.item_bytes;
    let mut survivors = Watch::connect(&addresses[VICTIM + 1..])?;
    let mut sample_after = |time| {
        thread::sleep(if is_loaded { time } else { Duration::ZERO });
        survivors.sample()
    };
    let (warm, killed) = (sample_after(WARMUP)?, sample_after(BASELINE)?);

    let before = network::traffic(addresses.len())?;
    cluster.kill_victim()?;
    let [_, detected] = survivors.until("detection", |now| now.tolerates < spare as u64)?;
    let detected = detected.backdated();
    let [rebuilt, settled] =
        survivors.until("the rebuild", |now| now.is_settled(spare - 1, keys))?;
    let after = network::traffic(addresses.len())?;
    ensure!(rebuilt.recovery_bytes > killed.recovery_bytes, "nothing was rebuilt; raise --lose");

    cluster.restart_victim()?;
    let [_, healed] =
        Watch::connect(&addresses)?.until("healing", |now| now.is_settled(spare, keys))?;

    let links: Vec<_> =
        after.iter().zip(before).map(|(after, before)| after.since(before)).collect();
    let link_secs = links.iter().enumerate().filter_map(|(node, link)| {
        Some(link.busier_bytes() as f64 / case.link_bytes_per_sec(node)? as f64)
    });
    Ok(Outcome {
        case,
        lost_bytes,
        detection_secs: detected.secs_since(&killed),
        rebuild_secs: rebuilt.secs_since(&detected),
        full_redundancy_secs: healed.secs_since(&killed),
        recovery_bytes: rebuilt.recovery_bytes - killed.recovery_bytes,
        busiest_link_secs: link_secs.reduce(f64::max),
        links,
        throughput: is_loaded.then(|| Throughput {
            normal: killed.requests_per_sec_since(&warm),
            rebuilding: rebuilt.requests_per_sec_since(&detected),
            healing: healed.requests_per_sec_since(&settled),
        }),
    })
}

impl Outcome {
    /// Under load, the part of their normal throughput that clients keep during the rebuild.
    pub fn client_share(&self) -> Option<f64> {
        self.throughput.map(|requests| requests.rebuilding / requests.normal)
    }

    pub fn rebuilt_mb_per_sec(&self) -> f64 {
        self.lost_bytes as f64 / 1e6 / self.rebuild_secs
    }

    /// The rebuild time as a multiple of Reed-Solomon's with `direct`, if that is among `all`.
    pub fn against_baseline(&self, all: &[Self]) -> Option<f64> {
        let shape = |case: Case| (case.code.data_columns(), case.code.columns(), case.setting);
        let mut alike = all.iter().filter(|other| shape(other.case) == shape(self.case));
        Some(self.rebuild_secs / alike.find(|other| other.case.is_baseline())?.rebuild_secs)
    }
}
