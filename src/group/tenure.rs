//! Which slots a column serves. It is part of the column's log, so a lease covers it: the map is
//! only a hint, and any node may have an old one.

use crate::cluster::{Assignment, ColumnId, Generation, Map, Place};
use crate::protocol::peer::{Arrival, Term};
use crate::slots::{SlotMap, Slots};

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tenure {
    /// Of the slots that are here, or have been: where they are, or went.
    places: SlotMap<Option<Place>>,
    /// Slots that are no longer served here, and perhaps not yet at their target.
    sealed: Option<Assignment>,
    /// No two share a slot.
    arrivals: Vec<Arrival>,
}

/// What becomes of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Here,
    /// The slots are served nowhere until their move ends, or is taken back.
    Sealed,
    /// Once given, this is the answer to every request for those slots under that generation.
    Moved(Assignment),
    /// The slots came before the column was lost, and the map does not show that yet.
    Unknown,
}

impl Tenure {
    pub fn apply(&mut self, term: Term) {
        match term {
            Term::Place(Assignment { slots, place }) => {
                let ends = |other: Slots, generation| {
                    other.overlaps(slots) && generation <= place.generation
                };
                self.places.set(slots, Some(place));
                self.sealed.take_if(|it| ends(it.slots, it.place.generation));
                self.arrivals.retain(|it| !ends(it.slots, it.generation));
            }
            Term::Seal(slot_move) => self.sealed = Some(slot_move),
            Term::Unseal => self.sealed = None,
            Term::Expect(arrival) => {
                self.arrivals.retain(|it| !it.slots.overlaps(arrival.slots));
                self.arrivals.push(arrival);
            }
        }
    }

    /// The terms that would rebuild it. They change nothing where it is as here already.
    pub fn terms(&self) -> impl Iterator<Item = Term> {
        let arrivals = self.arrivals.iter().copied().map(Term::Expect);
        self.known().map(Term::Place).chain(self.sealed.map(Term::Seal)).chain(arrivals)
    }

    fn known(&self) -> impl Iterator<Item = Assignment> {
        self.places.runs().filter_map(|(slots, at)| Some(Assignment { slots, place: at? }))
    }

    pub fn sealed(&self) -> Option<Assignment> {
        self.sealed
    }

    /// The arrival that has any of `slots`.
    pub fn arrival(&self, slots: Slots) -> Option<Arrival> {
        self.arrivals.iter().copied().find(|arrival| arrival.slots.overlaps(slots))
    }

    /// Whether its account of all of `slots` is of that generation or later.
    pub fn has_reached(&self, slots: Slots, generation: Generation) -> bool {
        self.places.within(slots).all(|(_, at)| at.is_some_and(|at| at.generation >= generation))
    }

    /// Whether this column, which is `asked.place`, serves all of `asked.slots`.
    pub fn serves(&self, Assignment { slots, place }: Assignment) -> bool {
        self.places.touching(slots).all(|(_, known)| known == Some(place))
            && !self.sealed.is_some_and(|sealed| sealed.slots.overlaps(slots))
    }

    pub fn admit(&self, asked: Assignment, map: &Map) -> Admission {
        if self.serves(asked) {
            return Admission::Here;
        }
        let is_news = |it: &Assignment| it.place.generation > asked.place.generation;
        if self.sealed.is_some_and(|it| it.slots.overlaps(asked.slots) && is_news(&it)) {
            return Admission::Sealed;
        }
        let own = self.places.touching(asked.slots).filter_map(|(slots, at)| Some((slots, at?)));
        let accounts = own.chain(map.places.touching(asked.slots));
        let news = accounts.map(|(slots, place)| Assignment { slots, place }).find(is_news);
        news.map_or(Admission::Unknown, Admission::Moved)
    }

    /// Whether column `id` serves no slot.
    pub fn is_idle(&self, id: ColumnId) -> bool {
        self.held_by(id).next().is_none()
    }

    /// The slots whose items column `id` has, sealed or not.
    pub fn held_by(&self, id: ColumnId) -> impl Iterator<Item = Assignment> {
        self.known().filter(move |it| it.place.id == id)
    }

    /// Whether column `id` has no live item outside `slots`.
    pub fn has_only(&self, id: ColumnId, slots: Slots) -> bool {
        let mut here = self.places.runs().filter(|(_, at)| at.is_some_and(|at| at.id == id));
        self.arrivals.is_empty() && here.all(|(run, _)| run == slots)
    }

    /// The parts of `given` of which it has no account, or an older one.
    pub fn unheard_of(&self, given: Assignment) -> Vec<Slots> {
        let is_older =
            |at: Option<Place>| at.is_none_or(|at| at.generation < given.place.generation);
        self.places.within(given.slots).filter(|&(_, at)| is_older(at)).map(|it| it.0).collect()
    }
}
