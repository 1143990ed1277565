//! Walks the values of one batch, and finds the rules that apply to each.

use spanferry_schema::edit::{Edit, Editor, Field, Part, rewrite};

use crate::additions::Addition;
use crate::changes::Changes;
use crate::drops::DropCheck;
use crate::limits::{MAX_GROWTH_BYTES, RuleBits};
use crate::mask::NoRoom;
use crate::memo::Memo;
use crate::values::{self, ARRAY, BYTES, ENTRIES, KEY, MAP, STRING, VALUE};

/// Deeper than any valid value. A batch can also hold scopes in a retired field, which nothing has validated.
const MAX_DEPTH: u32 = 64;
/// These keep the memos within the processor's cache.
const MAX_UNCHANGED: usize = 4096;
const MAX_KEYS: usize = 512;

pub struct BatchEditor<'a> {
    changes: &'a Changes,
    additions: &'a [Addition],
    /// Present while the drops have yet to be applied. The editor gives up once they may find something.
    drop_check: Option<DropCheck<'a>>,
    /// What no rule changed, and as which part.
    unchanged: Memo<'a, Part>,
    rules_by_key: Memo<'a, RuleBits>,
    /// By how many bytes the batch may still grow, or `None` once it has outgrown that.
    room: Option<usize>,
}

/// Where a value stands.
#[derive(Clone, Copy)]
struct Place {
    /// The rules for its part.
    applying: RuleBits,
    /// Those of them that have no keys, or that name a key above it.
    active: RuleBits,
    depth: u32,
}

impl<'a> BatchEditor<'a> {
    pub fn new(
        changes: &'a Changes,
        additions: &'a [Addition],
        drop_check: Option<DropCheck<'a>>,
        batch_bytes: usize,
    ) -> Self {
        Self {
            changes,
            additions,
            drop_check,
            unchanged: Memo::new((batch_bytes / 32).min(MAX_UNCHANGED)),
            rules_by_key: Memo::new((batch_bytes / 32).min(MAX_KEYS)),
            room: Some(batch_bytes + MAX_GROWTH_BYTES),
        }
    }

    /// If so, some rules were not applied, and the edited batch must not be used.
    pub fn ran_out_of_room(&self) -> bool {
        self.room.is_none()
    }

    fn edit_part(&mut self, part: Part, bytes: &'a [u8]) -> Edit {
        let applying = self.changes.applying_to(part);
        let place = Place { applying, active: applying & self.changes.keyless, depth: 0 };
        match part {
            _ if applying == 0 => Edit::Keep,
            _ if place.active & self.changes.deleting != 0 => Edit::Remove,
            Part::Attribute => self.edit_attribute(bytes, place),
            Part::Body => self.edit_value(bytes, place),
            Part::Name | Part::StatusMessage => self.edit_text(bytes, true, place).into(),
        }
    }

    fn edit_attribute(&mut self, attribute: &'a [u8], mut place: Place) -> Edit {
        if self.is_plainly_kept(attribute, place) {
            return Edit::Keep;
        }
        // Readers take the last of two keys, but a secret under the first would still be stored.
        for key in values::all(attribute, KEY) {
            place.active |= self.rules_naming(key) & place.applying;
        }
        if place.active & self.changes.deleting != 0 {
            return Edit::Remove;
        }
        rewrite(attribute, |field| if field.number == VALUE { self.edit_value(field.value, place) } else { Edit::Keep })
            .into()
    }

    /// Most attributes are a short key and a short value, and need no walk to show that no rule changes them.
    fn is_plainly_kept(&mut self, attribute: &'a [u8], place: Place) -> bool {
        let Some((key, value)) = values::split_plain(attribute) else { return false };
        let Some(text) = values::plain_text(value) else { return false };
        let by_key = self.rules_naming(key) & place.applying;
        place.depth <= MAX_DEPTH && self.changes.surely_leave(place.active | by_key, text)
    }

    fn rules_naming(&mut self, key: &'a [u8]) -> RuleBits {
        self.rules_by_key.get(key).unwrap_or_else(|slot| {
            let rules = self.changes.naming(key);
            self.rules_by_key.put(slot, key, rules);
            rules
        })
    }

    fn edit_value(&mut self, value: &'a [u8], place: Place) -> Edit {
        if place.depth > MAX_DEPTH {
            return Edit::Remove;
        }
        let inner = Place { depth: place.depth + 1, ..place };
        let edited = rewrite(value, |field| match field.number {
            ARRAY => edit_entries(field.value, |entry| self.edit_value(entry, inner)),
            MAP => edit_entries(field.value, |entry| self.edit_attribute(entry, inner)),
            _ if place.active & self.changes.hashing != 0 => self.hash(field, place),
            STRING | BYTES => self.edit_text(field.value, field.number == STRING, place).into(),
            _ => Edit::Keep,
        });
        edited.into()
    }

    /// A hash is a string, whatever the value was.
    fn hash(&mut self, field: Field<'_>, place: Place) -> Edit {
        let hash = values::as_text(field).and_then(|text| self.edit_text(&text, false, place));
        hash.map_or(Edit::Keep, |hash| Edit::Become(STRING, hash))
    }

    fn edit_text(&mut self, text: &[u8], is_utf8: bool, place: Place) -> Option<Vec<u8>> {
        match self.changes.apply(place.active, text, is_utf8, self.room?) {
            Ok(changed) => self.charge(text, changed?),
            Err(NoRoom) => {
                self.room = None;
                None
            }
        }
    }

    fn charge(&mut self, before: &[u8], after: Vec<u8>) -> Option<Vec<u8>> {
        self.room = self.room?.checked_sub(after.len().saturating_sub(before.len()));
        self.room.map(|_| after)
    }
}

fn edit_entries<'a>(list: &'a [u8], mut edit: impl FnMut(&'a [u8]) -> Edit) -> Edit {
    rewrite(list, |field| if field.number == ENTRIES { edit(field.value) } else { Edit::Keep }).into()
}

impl<'a> Editor<'a> for BatchEditor<'a> {
    #[inline(always)]
    fn surely_keeps(&self, part: Part, bytes: &[u8]) -> bool {
        let is_of_interest = self.drop_check.is_some() || self.changes.applying_to(part) != 0;
        !is_of_interest || self.unchanged.get(bytes).is_ok_and(|known_as| known_as == part)
    }

    #[inline(never)]
    fn edit(&mut self, part: Part, bytes: &'a [u8]) -> Edit {
        if let Some(check) = &mut self.drop_check {
            check.see(part, bytes);
        }
        let edit = self.edit_part(part, bytes);
        if matches!(edit, Edit::Keep) {
            self.unchanged.put(self.unchanged.slot_of(bytes), bytes, part);
        }
        edit
    }

    #[inline]
    fn has_given_up(&self) -> bool {
        self.drop_check.as_ref().is_some_and(DropCheck::may_drop)
    }

    fn finishes_resources(&self) -> bool {
        !self.additions.is_empty() && self.room.is_some()
    }

    fn finish_resource(&mut self, resource: &[u8]) -> Option<Vec<u8>> {
        let mut finished: Option<Vec<u8>> = None;
        for addition in self.additions {
            finished = addition.apply(finished.as_deref().unwrap_or(resource)).or(finished);
        }
        self.charge(resource, finished?)
    }
}
