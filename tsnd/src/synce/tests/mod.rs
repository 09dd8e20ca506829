//! SyncE in virtual time.

mod choice;
mod frames;
mod loops;
mod network;

use std::hash::{DefaultHasher, Hash, Hasher};

/// Seeded numbers.
struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        let mut hasher = DefaultHasher::new();
        self.0.hash(&mut hasher);
        self.0 = hasher.finish();
        self.0 as usize % limit
    }
}
