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

    #[inline(always)]
    pub fn slot_of(&self, bytes: &[u8]) -> Slot {
        Slot(fingerprint(bytes) & (self.slots.len() - 1))
    }

    #[inline(always)]
    pub fn get(&self, bytes: &[u8]) -> Result<T, Slot> {
        let slot = self.slot_of(bytes);
        match self.slots[slot.0] {
            Some((known, answer)) if is_same(known, bytes) => Ok(answer),
            _ => Err(slot),
        }
    }

    #[inline]
    pub fn put(&mut self, slot: Slot, bytes: &'a [u8], answer: T) {
        self.slots[slot.0] = Some((bytes, answer));
    }
}

/// Most attributes are short enough to be covered by their two ends, which takes no call.
#[inline(always)]
fn is_same(known: &[u8], bytes: &[u8]) -> bool {
    match bytes.len() {
        length if length != known.len() => false,
        8..16 => have_same_ends::<8>(known, bytes),
        16..=32 => have_same_ends::<16>(known, bytes),
        33..=64 => have_same_ends::<32>(known, bytes),
        _ => known == bytes,
    }
}

#[inline(always)]
fn have_same_ends<const BYTES: usize>(one: &[u8], other: &[u8]) -> bool {
    one.first_chunk::<BYTES>() == other.first_chunk() && one.last_chunk::<BYTES>() == other.last_chunk()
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
            // The last product need not wait for the others.
            mix(mix(length, last), first) ^ middle.wrapping_mul(ODD)
        }
        _ => bytes.iter().fold(length, |hash, &byte| mix(hash, byte.into())),
    };
    // A product's high bits depend on all bits of its factors.
    (hash >> 48) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_in_any_byte_is_seen() {
        for length in 0..100 {
            let known = vec![7; length];
            assert!(is_same(&known, &known.clone()));
            assert!(!is_same(&known, &vec![7; length + 1]));
            for index in 0..length {
                let mut other = known.clone();
                other[index] = 8;
                assert!(!is_same(&known, &other), "byte {index} of {length}");
            }
        }
    }
}
