//! A queue for millions of small entries. It grows in chunks, so it never holds twice what it needs.

use std::collections::VecDeque;

const CHUNK: usize = 128;

/// An entry keeps its number while others leave. Numbers wrap around, so they are compared only for equality.
pub type Number = u32;

#[derive(Debug)]
pub struct Queue<T> {
    chunks: VecDeque<Vec<T>>,
    /// How many entries of the first chunk have left.
    gone: usize,
    first: Number,
    len: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), gone: 0, first: 0, len: 0 }
    }
}

impl<T: Copy> Queue<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn first_number(&self) -> Number {
        self.first
    }

    /// That of the next entry to come.
    pub fn next_number(&self) -> Number {
        self.first.wrapping_add(self.len as Number)
    }

    /// How many entries stand before this one.
    pub fn count_before(&self, number: Number) -> usize {
        number.wrapping_sub(self.first) as usize
    }

    pub fn push(&mut self, entry: T) -> Number {
        let number = self.next_number();
        match self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK) {
            Some(chunk) => chunk.push(entry),
            None => {
                let mut chunk = Vec::with_capacity(CHUNK);
                chunk.push(entry);
                self.chunks.push_back(chunk);
            }
        }
        self.len += 1;
        number
    }

    pub fn pop_if(&mut self, condition: impl FnOnce(&T) -> bool) -> Option<T> {
        let entry = *self.get(self.first).filter(|entry| condition(entry))?;
        self.first = self.first.wrapping_add(1);
        self.len -= 1;
        self.gone += 1;
        if self.gone == CHUNK {
            self.chunks.pop_front();
            self.gone = 0;
        }
        Some(entry)
    }

    pub fn get(&self, number: Number) -> Option<&T> {
        let index = self.gone + self.count_before(number);
        self.chunks.get(index / CHUNK)?.get(index % CHUNK)
    }

    pub fn get_mut(&mut self, number: Number) -> Option<&mut T> {
        let index = self.gone + self.count_before(number);
        self.chunks.get_mut(index / CHUNK)?.get_mut(index % CHUNK)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.chunks.iter().flatten().skip(self.gone)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(16), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_is_a_queue_even_where_its_numbers_wrap(steps in prop::collection::vec((0..200usize, 0..200usize), 1..8)) {
            let mut queue = Queue { first: Number::MAX - 150, ..Queue::default() };
            let mut model = VecDeque::new();
            for (pushes, pops) in steps {
                for _ in 0..pushes {
                    let number = queue.next_number();
                    model.push_back(queue.push(number));
                }
                for _ in 0..pops {
                    prop_assert_eq!(queue.pop_if(|_| true), model.pop_front());
                }
                prop_assert!(queue.iter().eq(&model));
                prop_assert!(model.iter().all(|number| queue.get(*number) == Some(number)));
                prop_assert_eq!(queue.get(queue.first_number().wrapping_sub(1)), None);
                prop_assert_eq!(queue.get(queue.next_number()), None);
            }
        }
    }
}
