//! Gives each stream its group address.

use std::collections::{HashMap, HashSet};

use super::refusal::{Failure, FailureCode};
use crate::MacAddress;
use crate::model::stream::Stream;

/// The address that the user chose, outright or by matching on a group address alone.
fn chosen(stream: &Stream) -> Option<MacAddress> {
    let matched = stream.request.frame_match.as_ref().filter(|fields| fields.is_by_address_only());
    stream.request.destination_mac.or_else(|| matched?.destination_mac.filter(|mac| mac.can_name_a_stream()))
}

/// First the block that IEEE 1722 leaves for static use, then locally administered groups.
fn pool() -> impl Iterator<Item = MacAddress> {
    (1..1u32 << 24).map(|number| match number.to_be_bytes() {
        [_, 0, 0, low] => MacAddress([0x91, 0xe0, 0xf0, 0x00, 0xfe, low]),
        [_, high, middle, low] => MacAddress([0x93, 0xe0, 0xf0, high, middle, low]),
    })
}

/// A refused stream keeps its address, so that mending it does not renumber the others.
pub(super) fn assign(streams: &[Stream]) -> Vec<MacAddress> {
    let taken: HashSet<MacAddress> = streams.iter().filter_map(chosen).collect();
    let mut free = pool().filter(|mac| !taken.contains(mac));
    // The pool is far larger than the limit on streams.
    streams.iter().filter_map(|stream| chosen(stream).or_else(|| free.next())).collect()
}

/// For each stream, whether an earlier one has its name, or its address in its VLAN.
pub(super) fn check_unique(streams: &[Stream], addresses: &[MacAddress]) -> Vec<Result<(), Failure>> {
    let mut names = HashSet::new();
    let mut owners = HashMap::new();
    let check = |(stream, address): (&Stream, &MacAddress)| {
        let name = stream.request.name.clone();
        if !names.insert(name.clone()) {
            return Err(FailureCode::StreamIdInUse
                .because("an earlier stream has the same id", "change its last two octets"));
        }
        let owner = owners.entry((stream.vlan, *address)).or_insert_with(|| name.clone());
        if *owner != name {
            let reason = format!("{owner:?} uses {address} in VLAN {} already", stream.vlan);
            return Err(
                FailureCode::AddressInUse.because(reason, "give one of the two another destination-mac")
            );
        }
        Ok(())
    };
    streams.iter().zip(addresses).map(check).collect()
}
