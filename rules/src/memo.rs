//! Remembers answers about bytes, since most attributes of a batch stand in it many times.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

/// A table of fixed size. An entry pushes out the one that had its slot, so a collision costs only time.
pub struct Memo<'a, T> {
    slots: Vec<Option<(&'a [u8], T)>>,
}

/// Where the answer about some bytes belongs.
#[derive(Clone, Copy)]
pub struct Slot(usize);

impl<'a, T: Copy> Memo<'a, T> {
    /// With room for about so many entries.
    pub fn new(entries: usize) -> Self {
        Self { slots: vec![None; entries.max(1).next_power_of_two()] }
    }

    #[inline]
    pub fn get(&self, bytes: &[u8]) -> Result<T, Slot> {
        let index = FixedState::default().hash_one(bytes) as usize & (self.slots.len() - 1);
        match self.slots[index] {
            Some((known, answer)) if known == bytes => Ok(answer),
            _ => Err(Slot(index)),
        }
    }

    #[inline]
    pub fn put(&mut self, slot: Slot, bytes: &'a [u8], answer: T) {
        self.slots[slot.0] = Some((bytes, answer));
    }
}
