//! Requests and dumps on a netlink socket, with the kernel's explanations of its refusals.

use netlink_packet_core::{
    Emitable, NLM_F_ACK, NLM_F_ACK_TLVS, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer,
};
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};
use netlink_sys::{Socket, SocketAddr};
use nix::errno::Errno;

use super::attribute::{self, Attribute};
use super::{KernelError, Result};

const HEADER_BYTES: usize = 16;
const GENERIC_HEADER_BYTES: usize = 4;
const NLMSGERR_ATTR_MSG: u16 = 1;
/// The kernel fills at most 32 KiB at a time, and only if it is offered that much.
const RECEIVE_BYTES: usize = 64 << 10;
const DUMP_ATTEMPTS: usize = 5;

/// A message without its netlink header.
#[derive(Debug, Clone)]
pub(crate) struct Request {
    message_type: u16,
    flags: u16,
    body: Vec<u8>,
}

impl Request {
    pub(super) fn new(message_type: u16, flags: u16, head: &impl Emitable, attributes: &[Attribute]) -> Self {
        let mut bytes = vec![0; head.buffer_len()];
        head.emit(&mut bytes);
        Self::raw(message_type, flags, bytes, attributes)
    }

    pub(super) fn raw(message_type: u16, flags: u16, mut body: Vec<u8>, attributes: &[Attribute]) -> Self {
        body.reserve(512);
        Attribute::encode(attributes, &mut body);
        Self { message_type, flags, body }
    }
}

pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub(crate) fn open() -> Result<Self> {
        Self::of_family(NETLINK_ROUTE)
    }

    fn of_family(family: isize) -> Result<Self> {
        let mut socket = Socket::new(family)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(RECEIVE_BYTES) })
    }

    /// Sends a change and waits for the kernel's verdict.
    pub(crate) fn change(&mut self, request: &Request) -> Result<()> {
        self.exchange(request, NLM_F_ACK).map(drop)
    }

    /// The bodies of the messages that answer a request for one object.
    pub(super) fn get(&mut self, request: &Request) -> Result<Vec<Vec<u8>>> {
        self.exchange(request, NLM_F_ACK)
    }

    /// The bodies of all the messages of a dump that no change has disturbed.
    pub(super) fn dump(&mut self, request: &Request) -> Result<Vec<Vec<u8>>> {
        let mut attempts = std::iter::repeat_with(|| self.exchange(request, NLM_F_DUMP)).take(DUMP_ATTEMPTS);
        attempts
            .find(|result| !result.as_ref().is_err_and(|error| error.is(Errno::EAGAIN)))
            .unwrap_or(Err(Errno::EAGAIN.into()))
    }

    fn exchange(&mut self, request: &Request, flags: u16) -> Result<Vec<Vec<u8>>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = [&[0; HEADER_BYTES], request.body.as_slice()].concat();
        let length = message.len() as u32;
        let mut header = NetlinkBuffer::new(&mut message);
        header.set_length(length);
        header.set_message_type(request.message_type);
        header.set_flags(NLM_F_REQUEST | flags | request.flags);
        header.set_sequence_number(self.sequence);
        self.socket.send(&message, 0)?;

        let (mut bodies, mut disturbed) = (Vec::new(), false);
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, 0) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
                result => result?,
            };
            let mut rest = self.buffer.as_slice();
            while !rest.is_empty() {
                let reply = NetlinkBuffer::new_checked(rest).map_err(KernelError::garbled)?;
                rest = rest.get((reply.length() as usize).next_multiple_of(4)..).unwrap_or_default();
                if reply.sequence_number() != self.sequence {
                    continue;
                }
                disturbed |= reply.flags() & NLM_F_DUMP_INTR != 0;
                match reply.message_type() {
                    NLMSG_DONE if disturbed => return Err(Errno::EAGAIN.into()),
                    NLMSG_DONE | NLMSG_ERROR => return verdict(&reply).map(|()| bodies),
                    _ => bodies.push(reply.payload().to_vec()),
                }
            }
        }
    }
}

/// A socket for one generic netlink family. Its answers are attributes, without their header.
pub(super) struct Generic {
    netlink: Netlink,
    family: u16,
}

impl Generic {
    /// ENOENT if the kernel has no such family.
    pub(super) fn open(name: &str) -> Result<Self> {
        let netlink = Netlink::of_family(NETLINK_GENERIC)?;
        let mut control = Self { netlink, family: libc::GENL_ID_CTRL as u16 };
        let by_name = [Attribute::text(libc::CTRL_ATTR_FAMILY_NAME as u16, name)];
        let about = control.ask(libc::CTRL_CMD_GETFAMILY as u8, &by_name)?;
        let id = attribute::find(&about, &[libc::CTRL_ATTR_FAMILY_ID as u16]);
        let id = id.and_then(|id| attribute::field(id, 0)).ok_or(Errno::EOPNOTSUPP)?;
        Ok(Self { family: u16::from_ne_bytes(id), ..control })
    }

    fn request(&self, command: u8, attributes: &[Attribute]) -> Request {
        Request::raw(self.family, 0, vec![command, 1, 0, 0], attributes)
    }

    /// The answer is empty if the command has none.
    pub(super) fn ask(&mut self, command: u8, attributes: &[Attribute]) -> Result<Vec<u8>> {
        let replies = self.netlink.get(&self.request(command, attributes))?;
        Ok(replies.first().map(|reply| generic_attributes(reply)).unwrap_or_default())
    }

    pub(super) fn dump(&mut self, command: u8) -> Result<Vec<Vec<u8>>> {
        let replies = self.netlink.dump(&self.request(command, &[]))?;
        Ok(replies.iter().map(|reply| generic_attributes(reply)).collect())
    }
}

fn generic_attributes(reply: &[u8]) -> Vec<u8> {
    reply.get(GENERIC_HEADER_BYTES..).unwrap_or_default().to_vec()
}

fn verdict(reply: &NetlinkBuffer<&[u8]>) -> Result<()> {
    let code = attribute::field(reply.payload(), 0).map_or(0, i32::from_ne_bytes);
    if code >= 0 {
        return Ok(());
    }
    // An error repeats the request's header before its own attributes.
    let skip = if reply.message_type() == NLMSG_ERROR { 4 + HEADER_BYTES } else { 4 };
    let attributes = reply.payload().get(skip..).filter(|_| reply.flags() & NLM_F_ACK_TLVS != 0);
    let text = attributes.and_then(|bytes| attribute::find(bytes, &[NLMSGERR_ATTR_MSG])).map(attribute::text);
    Err(KernelError { code: -code, text })
}
