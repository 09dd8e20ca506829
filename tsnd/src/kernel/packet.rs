//! Raw Ethernet sockets, with timestamps and launch times.
#![expect(unsafe_code, reason = "nix cannot build a link address, join a group or attach a filter")]

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType, TimestampingFlag,
    sockopt,
};
use nix::sys::time::TimeSpec;
use tsn_profiles::MacAddress;
use tsn_ptp::Time;

use super::Result;
use super::link::LinkIndex;

pub(crate) const ETHERNET_HEADER_BYTES: usize = 14;

/// A frame in the caller's buffer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Received {
    pub(crate) length: usize,
    /// By CLOCK_REALTIME.
    pub(crate) software_time: Option<Time>,
    /// By the NIC's clock.
    pub(crate) hardware_time: Option<Time>,
}

/// A socket for whole frames on one interface. It never blocks.
#[derive(Debug)]
pub(crate) struct PacketSocket {
    socket: OwnedFd,
    link: LinkIndex,
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl PacketSocket {
    /// It receives the frames of `ethertype`; with 0, none.
    pub(crate) fn open(link: LinkIndex, ethertype: u16) -> Result<Self> {
        let socket = socket::socket(
            AddressFamily::Packet,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
            None,
        )?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ethertype.to_be(),
            sll_ifindex: link as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the pointer and the length are those of `address`.
        Errno::result(unsafe {
            libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
        })?;
        Ok(Self { socket, link })
    }

    /// # Safety
    /// `T` must be the option's struct, and any pointer in it valid.
    unsafe fn set_option<T>(&self, level: i32, option: i32, value: &T) -> Result<()> {
        let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as _);
        // SAFETY: the pointer and the length are those of `value`, and the caller vouches for its content.
        Errno::result(unsafe { libc::setsockopt(self.socket.as_raw_fd(), level, option, pointer, length) })?;
        Ok(())
    }

    pub(crate) fn join(&self, MacAddress([a, b, c, d, e, f]): MacAddress) -> Result<()> {
        let (mr_type, mr_address) = (libc::PACKET_MR_MULTICAST as u16, [a, b, c, d, e, f, 0, 0]);
        let membership = libc::packet_mreq { mr_ifindex: self.link as i32, mr_type, mr_alen: 6, mr_address };
        // SAFETY: this is the option's struct, and it has no pointers.
        unsafe { self.set_option(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &membership) }
    }

    /// Has the kernel drop every frame but those with `mark` at `offset`, and keep many of those.
    pub(crate) fn keep_only(&self, offset: usize, mark: u32) -> Result<()> {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, offset as u32),
            step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, mark),
            step(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
            step(libc::BPF_RET | libc::BPF_K, 0, 0),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        // SAFETY: the program points at `steps`, which outlives the call. The kernel copies it.
        unsafe { self.set_option(libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program) }?;
        self.enlarge_buffers()
    }

    /// Makes room for long bursts, past the system's limits if the process may.
    pub(crate) fn enlarge_buffers(&self) -> Result<()> {
        const BYTES: usize = 8 << 20;
        let socket = &self.socket;
        socket::setsockopt(socket, sockopt::RcvBufForce, &BYTES)
            .or_else(|_| socket::setsockopt(socket, sockopt::RcvBuf, &BYTES))?;
        socket::setsockopt(socket, sockopt::SndBufForce, &BYTES)
            .or_else(|_| socket::setsockopt(socket, sockopt::SndBuf, &BYTES))?;
        Ok(())
    }

    pub(crate) fn set_priority(&self, priority: i32) -> Result<()> {
        Ok(socket::setsockopt(&self.socket, sockopt::Priority, &priority)?)
    }

    pub(crate) fn enable_launch_times(&self) -> Result<()> {
        Ok(socket::setsockopt(
            &self.socket,
            sockopt::TxTime,
            &libc::sock_txtime { clockid: libc::CLOCK_TAI, flags: 0 },
        )?)
    }

    /// Received frames carry their timestamp of that kind from now on.
    pub(crate) fn enable_timestamps(&self, hardware: bool) -> Result<()> {
        let flags = match hardware {
            true => {
                TimestampingFlag::SOF_TIMESTAMPING_RX_HARDWARE
                    | TimestampingFlag::SOF_TIMESTAMPING_RAW_HARDWARE
            }
            false => {
                TimestampingFlag::SOF_TIMESTAMPING_RX_SOFTWARE | TimestampingFlag::SOF_TIMESTAMPING_SOFTWARE
            }
        };
        let present = socket::getsockopt(&self.socket, sockopt::Timestamping)?;
        Ok(socket::setsockopt(&self.socket, sockopt::Timestamping, &(present | flags))?)
    }

    /// `launch` is by CLOCK_TAI, and needs [`enable_launch_times`](Self::enable_launch_times).
    pub(crate) fn send(&self, frame: &[u8], launch: Option<Time>) -> Result<()> {
        let launch = launch.map(|time| time.nanos() as u64);
        let control = launch.as_ref().map(ControlMessage::TxTime);
        socket::sendmsg::<()>(
            self.socket.as_raw_fd(),
            &[IoSlice::new(frame)],
            control.as_slice(),
            MsgFlags::empty(),
            None,
        )?;
        Ok(())
    }

    /// Sends a frame that comes back through [`receive_sent`](Self::receive_sent) with its timestamp.
    /// Asking frame by frame keeps other frames out of a NIC's few timestamp registers.
    pub(crate) fn send_stamped(&self, frame: &[u8], hardware: bool) -> Result<()> {
        #[repr(C)]
        struct Control {
            header: libc::cmsghdr,
            flags: u32,
        }
        // SAFETY: both structs are made of integers and pointers, for which zero is valid.
        let (mut control, mut message): (Control, libc::msghdr) = unsafe { std::mem::zeroed() };
        control.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u32>()) as _;
        (control.header.cmsg_level, control.header.cmsg_type) = (libc::SOL_SOCKET, libc::SO_TIMESTAMPING);
        control.flags =
            if hardware { libc::SOF_TIMESTAMPING_TX_HARDWARE } else { libc::SOF_TIMESTAMPING_TX_SOFTWARE };
        let mut data = libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() };
        (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
        (message.msg_control, message.msg_controllen) =
            ((&raw mut control).cast(), size_of::<Control>() as _);
        // SAFETY: the message points at `frame` and `control`, which outlive the call and are only read.
        Errno::result(unsafe { libc::sendmsg(self.socket.as_raw_fd(), &message, 0) })?;
        Ok(())
    }

    pub(crate) fn receive(&self, buffer: &mut [u8]) -> Option<Received> {
        self.receive_with(buffer, MsgFlags::empty())
    }

    /// A frame of ours with its transmit timestamp. It also clears the error that a link-down leaves,
    /// which would keep `poll` awake.
    pub(crate) fn receive_sent(&self, buffer: &mut [u8]) -> Option<Received> {
        self.receive_with(buffer, MsgFlags::MSG_ERRQUEUE)
            .or_else(|| socket::getsockopt(&self.socket, sockopt::SocketError).ok().and(None))
    }

    fn receive_with(&self, buffer: &mut [u8], flags: MsgFlags) -> Option<Received> {
        let mut control = nix::cmsg_space!([TimeSpec; 3], libc::sock_extended_err, libc::sockaddr_storage);
        let mut data = [IoSliceMut::new(buffer)];
        let message =
            socket::recvmsg::<()>(self.socket.as_raw_fd(), &mut data, Some(&mut control), flags).ok()?;
        let stamps = message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::ScmTimestampsns(stamps) => Some(stamps),
            _ => None,
        });
        let time = |stamp: TimeSpec| {
            let nanos = i128::from(stamp.tv_sec()) * 1_000_000_000 + i128::from(stamp.tv_nsec());
            (nanos != 0).then(|| Time::from_nanos(nanos))
        };
        Some(Received {
            length: message.bytes,
            software_time: stamps.and_then(|stamps| time(stamps.system)),
            hardware_time: stamps.and_then(|stamps| time(stamps.hw_raw)),
        })
    }
}
