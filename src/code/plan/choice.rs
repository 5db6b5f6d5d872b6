//! Which plan a job gets, with which helpers in which order.

use std::rc::Rc;

use super::{ColumnSet, Plan, Planner, Recipe, Shape, Strategy, Traffic};

/// `auto` minimises the sum of all links' busy times to this power, so the busiest count most. A
/// higher one evens them out further, but with more chains, whose extra traffic costs more.
const POWER: i32 = 3;
/// `rdor` sends the least and has one hop, so another plan must be cheaper by this factor to be
/// chosen. Loads are a little out of date, and a plan that only seems better costs every link.
const RDOR_ADVANTAGE: f64 = 1.5;
/// A column is decoded rather than copied only if its holder is this slow: it takes k times the
/// traffic.
const DETOUR_SLOWNESS: f64 = 4.0;

/// One direction of one node's network link.
#[derive(Clone, Copy, Debug)]
pub struct Strain {
    /// How many runs it has been given of late, by all groups.
    pub runs: f64,
    /// How much longer than a usual link it takes over each.
    pub slowness: f64,
}

impl Strain {
    fn cost_of(self, more_runs: f64) -> f64 {
        let potential = |runs: f64| (runs * self.slowness).powi(POWER);
        potential(self.runs + more_runs) - potential(self.runs)
    }
}

/// Both directions of a node's link.
#[derive(Clone, Copy, Debug)]
pub struct Burden {
    pub sending: Strain,
    pub receiving: Strain,
}

/// A shard that could contribute.
#[derive(Clone, Copy, Debug)]
pub struct Helper {
    pub column: u8,
    pub burden: Burden,
}

/// What there is to choose from for one run.
#[derive(Clone, Debug)]
pub struct Situation {
    pub wanted: u8,
    pub zeroes: ColumnSet,
    /// What the target holds.
    pub local: Option<u8>,
    pub target: Burden,
    pub helpers: Vec<Helper>,
    /// No link is measured yet, so the burdens do not show whether other groups are rebuilding too.
    pub is_early: bool,
}

impl Planner {
    /// The plan for a job. `None` if the columns at hand do not determine the wanted one.
    pub fn choose(&mut self, strategy: Strategy, mut job: Situation) -> Option<Rc<Plan>> {
        job.local.take_if(|column| job.zeroes.contains(*column));
        job.helpers.retain(|helper| !job.zeroes.contains(helper.column));
        // Data and the first parity decode fastest.
        job.helpers.sort_by_key(|helper| helper.column);
        let unknown = self.code.data_columns().saturating_sub(job.zeroes.len());
        if unknown == 0 || job.zeroes.contains(job.wanted) {
            return self.plan(Recipe { local: None, ..job.recipe(Shape::Direct, &[]) });
        }
        let needed = unknown - usize::from(job.local.is_some());
        if let Some(at) = job.helpers.iter().position(|helper| helper.column == job.wanted) {
            let holder = job.helpers.remove(at);
            let is_slow = holder.burden.sending.slowness >= DETOUR_SLOWNESS;
            if !(strategy == Strategy::Auto && is_slow && job.helpers.len() >= needed) {
                return self.plan(Recipe { local: None, ..job.recipe(Shape::Direct, &[holder]) });
            }
        }
        let first = job.helpers.get(..needed)?;
        match strategy.shape() {
            _ if needed == 0 => self.plan(job.recipe(Shape::Direct, &[])),
            Some(Shape::Rdor) => self.rdor_or(Shape::Direct, &job, first),
            Some(shape) => self.plan(job.recipe(shape, first)),
            None if job.is_early => self.rdor_or(Shape::Chain, &job, first),
            None if job.is_bound_by_target(first) => self.plan(job.recipe(Shape::Chain, first)),
            None => self.lightest(&job, needed),
        }
    }

    fn rdor_or(&mut self, shape: Shape, job: &Situation, team: &[Helper]) -> Option<Rc<Plan>> {
        let rdor = self.plan(job.recipe(Shape::Rdor, &job.helpers));
        rdor.or_else(|| self.plan(job.recipe(shape, team)))
    }

    fn lightest(&mut self, job: &Situation, needed: usize) -> Option<Rc<Plan>> {
        let mut recipes = vec![job.recipe(Shape::Rdor, &job.helpers)];
        // A helper that is slow to receive does no harm as a leaf, so try it both ways.
        for runs_in in [0.0, 1.0] {
            let cost = |it: &Burden| it.sending.cost_of(1.0) + it.receiving.cost_of(runs_in);
            let mut team = job.helpers.clone();
            team.sort_by(|a, b| cost(&a.burden).total_cmp(&cost(&b.burden)));
            team.truncate(needed);
            for shape in [Shape::Direct, Shape::Chain, Shape::Crr] {
                recipes.push(job.recipe(shape, &arrange(shape, &team)));
            }
        }
        let plans = recipes.into_iter().filter_map(|recipe| self.plan(recipe));
        let priced = plans.map(|plan| (job.cost_of(&plan), plan));
        priced.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, plan)| plan)
    }
}

/// Gives the places that receive the most to the helpers that can best afford it.
fn arrange(shape: Shape, team: &[Helper]) -> Vec<Helper> {
    let inputs = |at| (0..team.len()).filter(|&it| shape.receiver(it, team.len()) == at).count();
    let mut places: Vec<usize> = (0..team.len()).collect();
    places.sort_by_key(|&at| std::cmp::Reverse(inputs(at)));
    let (mut ranked, mut arranged) = (team.to_vec(), team.to_vec());
    let cost = |helper: &Helper| helper.burden.receiving.cost_of(1.0);
    ranked.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
    places.into_iter().zip(ranked).for_each(|(at, helper)| arranged[at] = helper);
    arranged
}

impl Situation {
    fn recipe(&self, shape: Shape, helpers: &[Helper]) -> Recipe {
        let helpers = helpers.iter().map(|helper| helper.column).collect();
        Recipe { shape, wanted: self.wanted, zeroes: self.zeroes, helpers, local: self.local }
    }

    /// Whether the target only receives, and no link of `team` is slow or much busier than that.
    /// Then nothing beats a chain, and one that keeps its order never has two jobs collide.
    fn is_bound_by_target(&self, team: &[Helper]) -> bool {
        let most_runs = 1.25 * self.target.receiving.runs + 2.0;
        let mut links = team.iter().flat_map(|it| [it.burden.sending, it.burden.receiving]);
        self.target.sending.runs < 1.0 && links.all(|it| it.slowness <= 1.0 && it.runs <= most_runs)
    }

    fn cost_of(&self, plan: &Plan) -> f64 {
        let burden = |at: usize| {
            let column = plan.recipe.helpers.get(at);
            let helper = self.helpers.iter().find(|helper| Some(&helper.column) == column);
            helper.map_or(self.target, |helper| helper.burden)
        };
        let runs = |bytes_per_unit: usize| bytes_per_unit as f64 / plan.formula.unit_bytes() as f64;
        let cost = |(at, traffic): (usize, &Traffic)| {
            let Burden { sending, receiving } = burden(at);
            sending.cost_of(runs(traffic.sent)) + receiving.cost_of(runs(traffic.received))
        };
        let cost: f64 = plan.traffic().iter().enumerate().map(cost).sum();
        if plan.recipe.shape == Shape::Rdor { cost / RDOR_ADVANTAGE } else { cost }
    }
}
