//! Status groups: what another CNC has decided for a stream.

use super::frames::{QCC_HEADERS, read_addresses, read_tag};
use crate::format::document::{Cursor, Table};
use crate::format::draft::StreamDraft;
use crate::format::problem::{Place, Problems};
use crate::model::stream::Decision;
use crate::{MacAddress, Nanos, Shaper};

/// All that one stream's Status groups say.
#[derive(Debug, Default)]
pub(super) struct Status {
    /// That of its `status-info`, if the CNC has answered.
    place: Option<Place>,
    failure_code: u8,
    /// The talker's, which is the worst of all.
    latency: Option<Nanos>,
    /// By the listener's address.
    latencies: Vec<(MacAddress, Nanos)>,
    destination: Option<MacAddress>,
    vlan: Option<u16>,
    /// It has been complained of already.
    has_bad_vlan: bool,
    pcp: Option<u8>,
    offset: Option<Nanos>,
}

/// The keys of a Talker or Listener group that hold the CNC's answer to it.
pub(super) const ANSWER_KEYS: [&str; 2] = ["accumulated-latency", "interface-configuration"];

impl Status {
    pub(super) fn read_info(&mut self, cursor: Cursor<'_>) -> Option<()> {
        let info = cursor.table(&["talker-status", "listener-status", "failure-code"])?;
        // YANG names these values, and OpenCNC numbers them.
        let talker = info.get("talker-status")?;
        let state = talker.choice(&[("none", 0), ("ready", 1), ("failed", 2)])?;
        self.failure_code = info.integer("failure-code", 0..=u8::MAX).filter(|_| state == 2).unwrap_or(0);
        if state == 2 && self.failure_code == 0 {
            return talker.fail("the talker has failed, with no failure-code", "add the CNC's code");
        }
        self.place = (state != 0).then(|| cursor.place());
        Some(())
    }

    /// `listener` is the station that it answers, unless that is the talker or is not known.
    pub(super) fn read_answer(&mut self, group: Table<'_>, listener: Option<MacAddress>) {
        match (group.integer("accumulated-latency", 0..=u32::MAX.into()).map(Nanos), listener) {
            (Some(latency), Some(listener)) => self.latencies.push((listener, latency)),
            (latency, _) => self.latency = self.latency.max(latency),
        }
        let keys = [&QCC_HEADERS[..], &["index", "time-aware-offset"]].concat();
        let interfaces = group
            .table("interface-configuration", &["interface-list"])
            .into_iter()
            .flat_map(|it| it.list("interface-list"));
        let interface_keys =
            [&keys[..], &["mac-address", "interface-name", "interface-id", "config-list"]].concat();
        for interface in interfaces.filter_map(|interface| interface.table(&interface_keys)) {
            // Annex B of DDS-TSN prints the values without their list.
            for values in
                interface.list("config-list").filter_map(|values| values.table(&keys)).chain([interface])
            {
                let (vlan, pcp) = values.get(QCC_HEADERS[1]).map(read_tag).unwrap_or_default();
                agree(
                    &mut self.destination,
                    values.get(QCC_HEADERS[0]).and_then(|addresses| read_addresses(addresses).0),
                    values,
                );
                let stated = values.get(QCC_HEADERS[1]).and_then(|tag| tag.peek("vlan-id")?.plain());
                self.has_bad_vlan |= vlan.is_none() && stated.is_some_and(|stated| stated != "0");
                agree(&mut self.vlan, vlan, values);
                agree(&mut self.pcp, pcp, values);
                agree(
                    &mut self.offset,
                    values.integer("time-aware-offset", 0..=u32::MAX.into()).map(Nanos),
                    values,
                );
            }
        }
    }

    pub(super) fn place(&self) -> Option<Place> {
        self.place
    }

    /// Fixes the stream as the CNC has it. `listeners` are their addresses, in order.
    pub(super) fn impose(
        &self,
        stream: &mut StreamDraft,
        listeners: &[MacAddress],
        problems: &Problems,
    ) -> Option<()> {
        let (place, request) = (self.place?, &mut stream.request);
        if self.failure_code != 0 {
            request.decision = Some(Decision { failure_code: self.failure_code, ..Decision::default() });
            return Some(());
        }
        let need = |what: &str| {
            problems.fail::<()>(
                place,
                format!("the Status of {:?} gives no {what}", request.name),
                "ask the CNC for it, or pass --replan",
            );
        };
        let offset = if request.shaper == Shaper::Scheduled { self.offset } else { Some(Nanos(0)) };
        let latency = self.latency.or(self.latencies.iter().map(|(_, latency)| *latency).max());
        let given = [
            ("destination-mac-address", self.destination.is_some()),
            ("vlan-id above 0", self.vlan.is_some() || self.has_bad_vlan),
            ("time-aware-offset", offset.is_some()),
            ("accumulated-latency", latency.is_some()),
        ];
        given.into_iter().filter(|(_, is_given)| !is_given).for_each(|(what, _)| need(what));
        if let Some(address) = self.destination.filter(|address| !address.can_name_a_stream()) {
            let cause =
                format!("the Status gives the stream the address {address}, and tsnd needs a multicast one");
            return problems.fail(place, cause, "ask the CNC for one, or pass --replan");
        }
        // It counts from the start of the interval.
        let (offset, latency) = (offset?, latency?);
        let own = |listener: &MacAddress| {
            self.latencies.iter().find(|(known, _)| known == listener).map_or(latency, |(_, own)| *own)
        };
        let latencies =
            if listeners.is_empty() { vec![latency] } else { listeners.iter().map(own).collect() };
        request.decision = Some(Decision {
            failure_code: 0,
            offset,
            latencies: latencies.into_iter().map(|it| it.saturating_sub(offset)).collect(),
        });
        (request.destination_mac, request.pcp, stream.vlan) = (self.destination, self.pcp, self.vlan);
        Some(())
    }
}

/// The talker and all listeners of a stream must be told the same.
fn agree<T: PartialEq + std::fmt::Display>(known: &mut Option<T>, new: Option<T>, values: Table<'_>) {
    match (&*known, new) {
        (Some(old), Some(new)) if *old != new => {
            let help = "tsnd needs a stream to have one address, VLAN and PCP from end to end";
            values
                .cursor
                .fail::<()>(format!("this interface is given {new}, and an earlier one {old}"), help);
        }
        (_, Some(new)) => *known = Some(new),
        _ => {}
    }
}
