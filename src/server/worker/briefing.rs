//! The part of the coordinator's records that workers act on.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cluster::{GroupId, Layout, Registration, View};
use crate::native::Chart;
use crate::node::{self, Notice};
use crate::server::coordinator::Reading;

/// One value, so that no worker sees a confirmation before the views that it confirms.
#[derive(Default, PartialEq, Eq)]
pub struct Briefing {
    roster: Vec<Registration>,
    roster_version: u64,
    layout: Option<Arc<Layout>>,
    views: BTreeMap<GroupId, View>,
    chart: Arc<Chart>,
    asked_us: Option<u64>,
}

impl Briefing {
    pub fn of(reading: &Reading) -> Briefing {
        let running = reading.records.members.values().filter(|member| !member.exited);
        Briefing {
            roster: running.map(|member| member.registration.clone()).collect(),
            roster_version: reading.records.roster_version(),
            layout: Some(Arc::new(reading.records.layout.clone())),
            views: reading.records.views.clone(),
            chart: Arc::new(node::chart(&reading.records)),
            asked_us: reading.asked_us,
        }
    }

    /// What to tell a worker that last had `earlier`, in order.
    pub fn news(&self, earlier: &Briefing) -> impl Iterator<Item = Notice> {
        let roster = ((&self.roster, self.roster_version)
            != (&earlier.roster, earlier.roster_version))
            .then(|| Notice::Roster { nodes: self.roster.clone(), version: self.roster_version });
        let views = self.views.values().filter(|view| earlier.views.get(&view.group) != Some(view));
        let confirmed = self.asked_us.filter(|_| self.asked_us != earlier.asked_us);
        let layout = self.layout.clone().filter(|_| self.layout != earlier.layout);
        (roster.into_iter())
            .chain(layout.map(Notice::Layout))
            .chain(views.cloned().map(Notice::View))
            .chain((self.chart != earlier.chart).then(|| Notice::Chart(self.chart.clone())))
            .chain(confirmed.map(|asked_us| Notice::Confirmed { asked_us }))
    }
}
