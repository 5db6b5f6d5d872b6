//! Recovery plans: which blocks each helper reads, combines, and sends to whom.
//!
//! A [`Formula`] says which blocks add up to the wanted column, and a [`Shape`] where they are
//! added. The leader chooses a [`Recipe`], from which each participant derives the same [`Plan`]
//! and runs its own [`Step`]. Participants are numbered: the helpers in order, then the target.

mod choice;
mod formula;
mod step;
#[cfg(test)]
mod tests;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

pub use self::choice::{Burden, Helper, Situation, Strain};
use self::formula::{Formula, Problem, Term};
use self::step::Operand;
pub use self::step::{Input, Step};
use super::Code;

/// Of formulas, and of plans. A wide code's helpers have thousands of orders, and a faulty leader
/// could name any.
const MAX_REMEMBERED: usize = 256;

/// How an operator wants lost columns rebuilt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    /// Every helper sends its units to the target
    Direct,
    /// RDP only: rows and diagonals mixed, so that fewer blocks are sent
    Rdor,
    /// Partial sums up a binary tree
    Crr,
    /// Partial sums down a line
    Chain,
    /// For each job, whichever least loads the busiest link
    #[default]
    Auto,
}

impl Strategy {
    /// The shape that it insists on.
    pub fn shape(self) -> Option<Shape> {
        match self {
            Strategy::Direct => Some(Shape::Direct),
            Strategy::Rdor => Some(Shape::Rdor),
            Strategy::Crr => Some(Shape::Crr),
            Strategy::Chain => Some(Shape::Chain),
            Strategy::Auto => None,
        }
    }
}

/// The way that one job's blocks take. See [`Strategy`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Shape {
    Direct,
    Rdor,
    Crr,
    Chain,
}

impl Shape {
    /// Whom helper `at` sends to.
    fn receiver(self, at: usize, helpers: usize) -> usize {
        match self {
            Shape::Direct | Shape::Rdor => helpers,
            // Counted from 1, the odd ones send to their neighbours, and so on among those left.
            Shape::Crr => (at + (1 << (at + 1).trailing_zeros())).min(helpers),
            Shape::Chain => at + 1,
        }
    }

    /// Whether helpers send partial sums, rather than their blocks as they are.
    fn sends_sums(self) -> bool {
        matches!(self, Shape::Crr | Shape::Chain)
    }
}

/// A set of columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnSet(u32);

impl ColumnSet {
    fn contains(self, column: u8) -> bool {
        self.0.checked_shr(column.into()).is_some_and(|bits| bits & 1 == 1)
    }

    fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    fn iter(self) -> impl Iterator<Item = u8> {
        (0..u32::BITS as u8).filter(move |&column| self.contains(column))
    }
}

/// Leaves out numbers that are too high for any code.
impl FromIterator<u8> for ColumnSet {
    fn from_iter<I: IntoIterator<Item = u8>>(columns: I) -> Self {
        let bits = columns.into_iter().filter_map(|column| 1u32.checked_shl(column.into()));
        ColumnSet(bits.fold(0, |set, bit| set | bit))
    }
}

/// A plan as it travels.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Recipe {
    pub shape: Shape,
    pub wanted: u8,
    /// Data columns that are zero here. Nobody reads them.
    pub zeroes: ColumnSet,
    /// The column that each helper holds.
    pub helpers: Vec<u8>,
    /// The column that the target holds now, if it counts.
    pub local: Option<u8>,
}

impl Recipe {
    /// How many columns are read. With none, the wanted column is zero; with one, it is a copy.
    pub fn sources(&self) -> usize {
        self.helpers.len() + usize::from(self.local.is_some())
    }
}

/// Makes plans for one code, and remembers them. Plans with other shapes or orders share formulas.
pub struct Planner {
    code: Code,
    formulas: BTreeMap<Problem, Option<Rc<Formula>>>,
    plans: BTreeMap<Recipe, Rc<Plan>>,
}

impl Planner {
    pub fn new(code: Code) -> Planner {
        Planner { code, formulas: BTreeMap::new(), plans: BTreeMap::new() }
    }

    /// `None` if the recipe does not give its column. It may come from a peer.
    pub fn plan(&mut self, recipe: Recipe) -> Option<Rc<Plan>> {
        if let Some(plan) = self.plans.get(&recipe) {
            return Some(plan.clone());
        }
        let plan = Rc::new(Plan::new(recipe.clone(), self.formula(&recipe)?));
        if self.plans.len() >= MAX_REMEMBERED {
            self.plans.clear();
        }
        self.plans.insert(recipe, plan.clone());
        Some(plan)
    }

    fn formula(&mut self, recipe: &Recipe) -> Option<Rc<Formula>> {
        let &Recipe { shape, wanted, zeroes, ref helpers, local } = recipe;
        let sources: ColumnSet = helpers.iter().copied().chain(local).collect();
        if sources.len() != recipe.sources() {
            return None;
        }
        if self.formulas.len() >= MAX_REMEMBERED {
            self.formulas.clear();
        }
        let problem = Problem { wanted, zeroes, sources, local, is_rdor: shape == Shape::Rdor };
        let solve = || problem.solve(self.code).map(Rc::new);
        self.formulas.entry(problem).or_insert_with(solve).clone()
    }
}

/// A recipe that is known to work.
pub struct Plan {
    pub recipe: Recipe,
    formula: Rc<Formula>,
    traffic: Vec<Traffic>,
    /// A participant needs only its own.
    steps: Vec<OnceCell<Step>>,
}

/// The bytes that cross one participant's link, per unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub sent: usize,
    pub received: usize,
}

/// What each helper sends, and to whom.
fn transfers(recipe: &Recipe, formula: &Formula) -> impl Iterator<Item = (Input, usize)> {
    let Recipe { shape, helpers, .. } = recipe;
    helpers.iter().enumerate().map(move |(from, &column)| {
        let rows =
            if shape.sends_sums() { formula.sums.len() } else { formula.rows_of(column).len() };
        let input = Input { from, bytes_per_unit: rows * formula.block_bytes };
        (input, shape.receiver(from, helpers.len()))
    })
}

impl Plan {
    fn new(recipe: Recipe, formula: Rc<Formula>) -> Plan {
        let participants = recipe.helpers.len() + 1;
        let steps = (0..participants).map(|_| OnceCell::new()).collect();
        let mut traffic = vec![Traffic::default(); participants];
        for (input, to) in transfers(&recipe, &formula) {
            traffic[input.from].sent += input.bytes_per_unit;
            traffic[to].received += input.bytes_per_unit;
        }
        Plan { recipe, formula, traffic, steps }
    }

    /// By participant.
    pub fn traffic(&self) -> &[Traffic] {
        &self.traffic
    }

    /// The part of participant `at`.
    pub fn step(&self, at: usize) -> &Step {
        self.steps[at].get_or_init(|| self.derive_step(at))
    }

    fn derive_step(&self, at: usize) -> Step {
        let (Recipe { shape, helpers, local, .. }, formula) = (&self.recipe, &self.formula);
        let inputs: Vec<_> =
            transfers(&self.recipe, formula).filter(|it| it.1 == at).map(|it| it.0).collect();
        let own = helpers.get(at).copied().or(*local);
        let to = (at < helpers.len()).then(|| shape.receiver(at, helpers.len()));
        let sums = match (own, to) {
            _ if shape.sends_sums() => self.partial_sums(own, inputs.len()),
            (Some(column), Some(_)) => {
                formula.rows_of(column).iter().map(|&row| vec![Operand::own(row, 1)]).collect()
            }
            _ => self.whole_sums(),
        };
        let (block_bytes, unit_bytes) = (formula.block_bytes, formula.unit_bytes());
        Step { inputs, to, sums, block_bytes, unit_bytes }
    }

    /// Adds the terms of the `own` column to the partial sums that come in.
    fn partial_sums(&self, own: Option<u8>, inputs: usize) -> Vec<Vec<Operand>> {
        let sum = |(row, terms): (usize, &Vec<Term>)| {
            let ours = terms.iter().filter(|term| Some(term.column) == own);
            let theirs = (0..inputs).map(|input| Operand::received(input, row, 1));
            ours.map(|term| Operand::own(term.row, term.factor)).chain(theirs).collect()
        };
        self.formula.sums.iter().enumerate().map(sum).collect()
    }

    /// The whole formula, over the blocks that every helper has sent.
    fn whole_sums(&self) -> Vec<Vec<Operand>> {
        let operand = |&Term { column, row, factor }: &Term| {
            let block = self.formula.rows_of(column).partition_point(|&sent| sent < row);
            match self.recipe.helpers.iter().position(|&held| held == column) {
                Some(input) => Operand::received(input, block, factor),
                None => Operand::own(row, factor),
            }
        };
        self.formula.sums.iter().map(|terms| terms.iter().map(operand).collect()).collect()
    }
}
