//! Remembers answers about bytes, since most attributes of a batch stand in it many times.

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
        let index = fingerprint(bytes) & (self.slots.len() - 1);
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

/// It reads only both ends and the middle, since hashing every byte would cost more than the collisions do.
#[inline(always)]
fn fingerprint(bytes: &[u8]) -> usize {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mix = |hash: u64, word: u64| (hash.rotate_left(29) ^ word).wrapping_mul(ODD);
    let length = bytes.len() as u64;
    let hash = match (bytes.first_chunk(), bytes.last_chunk()) {
        (Some(first), Some(last)) => {
            let middle = bytes[bytes.len() / 2 - 4..].first_chunk().unwrap_or(first);
            let [first, middle, last] =
                [u64::from_le_bytes(*first), u64::from_le_bytes(*middle), u64::from_le_bytes(*last)];
            mix(mix(mix(length, last), middle), first)
        }
        _ => bytes.iter().fold(length, |hash, &byte| mix(hash, byte.into())),
    };
    // A product's high bits depend on all bits of its factors.
    (hash >> 48) as usize
}
