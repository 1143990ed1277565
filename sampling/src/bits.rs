use std::ops::BitOrAssign;

use crate::bounds::MAX_CONDITIONS;

/// A place in [`Bits`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bit(u8);

impl Bit {
    /// `None` if there is no room for so many.
    pub fn new(index: usize) -> Option<Self> {
        (index < MAX_CONDITIONS).then_some(Self(index as u8))
    }
}

/// What is known to be true of a trace.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Bits([u64; MAX_CONDITIONS / 64]);

impl Bits {
    #[inline]
    pub fn has(&self, Bit(index): Bit) -> bool {
        self.0[usize::from(index / 64)] >> (index % 64) & 1 == 1
    }

    #[inline]
    pub fn set(&mut self, Bit(index): Bit) {
        self.0[usize::from(index / 64)] |= 1 << (index % 64);
    }
}

impl BitOrAssign for Bits {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        for (word, other) in self.0.iter_mut().zip(other.0) {
            *word |= other;
        }
    }
}
