//! A shard's side of eviction: who is next in line, and what reads have earned.

use super::Shard;
use crate::store::arena::{Bookmark, Place};
use crate::store::heat::Heat;
use crate::store::record;
use crate::store::standing::Standing;
use crate::{Packer, Stamp};

impl Shard {
    /// The live record that comes up for eviction next, and when.
    pub fn next_in_line(&mut self) -> Option<(Stamp, Place)> {
        self.arenas.of_mut(true).next_in_line()
    }

    /// Gives a live record a new turn and so many chances.
    fn requeue(&mut self, place: Place, turn: Stamp, chances: u8) -> Place {
        let heat = self.record(place).heat().with_chances(chances).unsaved();
        self.move_record(place, |copy| {
            record::set_turn(copy, turn);
            record::set_heat(copy, heat);
        })
    }

    /// Sends a live record to the back of the line if it has been written over or has a chance left.
    pub fn spare(&mut self, place: Place, now: Stamp) -> bool {
        let record = self.record(place);
        let left = record.heat().chances().checked_sub(u8::from(!record.is_rewritten()));
        left.map(|chances| self.requeue(place, now, chances)).is_some()
    }

    /// Sends a live record to the back of the line, at no cost to it.
    pub fn pass_over(&mut self, place: Place, now: Stamp) {
        self.requeue(place, now, self.record(place).heat().chances());
    }

    /// The read for which a record was fetched earns it nothing, or every record would have a second chance.
    pub fn note_fetched(&mut self, place: Place, epoch: u8) {
        self.arenas.of_mut(true).set_heat(place, Heat::new_in(epoch));
    }

    /// Notes a read of a live record.
    pub(in crate::store) fn warm(&mut self, place: Place, epoch: u8, hint: bool) {
        let record = self.arenas.record(place);
        if let Some(heat) = record.heat().read_in(epoch)
            && (!hint || self.hints.push(record.key()))
        {
            self.arenas.of_mut(true).set_heat(place, heat);
        }
    }

    /// Packs a record's standing, if it has one.
    pub fn pack_standing(&self, place: Place, out: &mut Packer) {
        let record = self.record(place);
        let standing = Standing { chances: record.heat().chances(), turn: record.own_turn() };
        if standing != Standing::default() {
            out.push_standing(record.key(), standing);
        }
    }

    /// Packs the unsaved standings of one page. False if there is no such page.
    pub(in crate::store) fn save_standings(&mut self, out: &mut Packer) -> bool {
        let Some(unsaved) = self.arenas.of_mut(true).take_unsaved() else { return false };
        for place in unsaved {
            self.pack_standing(place, out);
            let heat = self.record(place).heat().saved();
            self.arenas.of_mut(true).set_heat(place, heat);
        }
        true
    }

    /// Gives a live record the standing that it had elsewhere, or in an earlier run that has `saved` it.
    pub fn adopt_standing(&mut self, place: Place, Standing { chances, turn }: Standing, saved: bool) {
        let later = turn.filter(|turn| *turn > self.record(place).turn());
        let place = later.map_or(place, |turn| self.requeue(place, turn, chances));
        let heat = self.record(place).heat().with_chances(chances);
        self.arenas.of_mut(true).set_heat(place, if saved { heat.saved() } else { heat.unsaved() });
    }

    /// Takes back the turns that a wrong clock has put beyond `limit`.
    pub fn reset_turns(&mut self, limit: Stamp, now: Stamp) {
        let ahead = self.scan(true, Bookmark::default()).filter(|(_, record)| record.turn() > limit);
        let ahead: Vec<_> = ahead.map(|(place, record)| (place, record.heat().chances())).collect();
        for (place, chances) in ahead {
            self.requeue(place, now, chances);
        }
    }
}
