//! Gives each stream its group address.

use std::collections::HashMap;

use super::refusal::{Failure, FailureCode, Proof};
use crate::MacAddress;
use crate::model::stream::Stream;

/// The address that the user chose, outright or by matching on a group address alone.
pub(super) fn chosen(stream: &Stream) -> Option<MacAddress> {
    let matched = stream.request.frame_match.as_ref().filter(|fields| fields.is_by_address_only());
    stream.request.destination_mac.or_else(|| matched?.destination_mac.filter(|mac| mac.can_name_a_stream()))
}

/// First the block that IEEE 1722 leaves for static use, then locally administered groups. The pool is
/// far larger than the limit on streams.
fn from_pool(number: u32) -> MacAddress {
    match (number + 1).to_be_bytes() {
        [_, 0, 0, low] => MacAddress([0x91, 0xe0, 0xf0, 0x00, 0xfe, low]),
        [_, high, middle, low] => MacAddress([0x93, 0xe0, 0xf0, high, middle, low]),
    }
}

/// The first 16 bits of a stream's DetNet flow ids.
pub(super) fn flow_number(MacAddress([.., high, low]): MacAddress) -> u16 {
    u16::from_be_bytes([high, low])
}

#[derive(Debug, Clone, Default)]
pub(super) struct Addresses {
    /// For each address, the VLANs that it is used in and the stream that uses it there.
    users: HashMap<MacAddress, Vec<(u16, usize)>>,
    /// The streams that may cross routers, by [`flow_number`].
    flows: HashMap<u16, usize>,
    /// All of the pool before this is taken.
    next: u32,
}

impl Addresses {
    pub(super) fn claim(
        &mut self,
        streams: &[Stream],
        index: usize,
        address: MacAddress,
    ) -> Result<(), Failure> {
        let (users, vlan) = (self.users.entry(address).or_default(), streams[index].vlan);
        if let Some(&(_, owner)) = users.iter().find(|(used, _)| *used == vlan) {
            let reason = format!("{:?} uses {address} in VLAN {vlan} already", streams[owner].request.name);
            return Err(FailureCode::AddressInUse
                .because(reason, "give one of the two another destination-mac")
                .proven(Proof::Anywhere));
        }
        if streams[index].may_cross_routers() {
            let owner = *self.flows.entry(flow_number(address)).or_insert(index);
            if owner != index {
                let other = &streams[owner].request.name;
                let reason = format!(
                    "the address of {other:?} ends as {address} does, and SRv6 makes flow ids of that"
                );
                let help = "give one of the two a destination-mac with other last two bytes";
                return Err(FailureCode::AddressInUse.because(reason, help).proven(Proof::Anywhere));
            }
        }
        users.push((vlan, index));
        Ok(())
    }

    pub(super) fn first_free(&mut self) -> MacAddress {
        while self.users.contains_key(&from_pool(self.next)) {
            self.next += 1;
        }
        from_pool(self.next)
    }

    pub(super) fn release(&mut self, index: usize, address: MacAddress) {
        self.flows.retain(|_, user| *user != index);
        let users = self.users.entry(address).or_default();
        users.retain(|&(_, user)| user != index);
        if users.is_empty() {
            self.users.remove(&address);
            self.next = 0;
        }
    }
}
