//! The codec against fixed bytes and garbage, and whole networks in virtual time.

mod codec;
mod hybrid;
mod network;
mod recovery;
mod registration;
mod reservation;

/// The same numbers in every run.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % limit
    }
}
