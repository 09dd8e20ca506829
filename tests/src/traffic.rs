//! Best-effort floods, and applications that know nothing of TSN.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::socket::{
    AddressFamily, LinkAddr, MsgFlags, SockFlag, SockType, sendto, setsockopt, socket, sockopt,
};

use crate::{Host, Random};

/// The UDP payload of a full frame.
pub const FULL_FRAME: usize = 1472;
/// No test lasts as long, so a sender that is forgotten stops by itself.
const LONGEST_RUN: Duration = Duration::from_secs(300);

/// How much a [`Sender`] sends.
#[derive(Debug, Clone, Copy)]
pub struct Load {
    /// The UDP payload.
    pub bytes: usize,
    /// Sends back to back.
    pub burst: u32,
    /// Datagrams that the kernel cuts each send into.
    pub segments: usize,
    /// From the start of one burst to the next.
    pub period: Duration,
}

impl Load {
    /// Bursts of full frames, each of which takes a gigabit link for 1.5 ms: 48,000 frames a second. The period drifts through
    /// every phase of a schedule. The guest's one processor could not carry much more.
    /// Software gates wait while the kernel cuts a send up, so each send has few segments.
    pub const FLOOD: Self =
        Self { bytes: FULL_FRAME, burst: 30, segments: 4, period: Duration::from_micros(2_503) };
}

/// An ordinary UDP socket that sends until this is dropped. Each datagram starts with its number.
#[derive(Debug)]
pub struct Sender {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<u64>>,
}

impl Sender {
    /// Starts to send from `host` to `address:port`.
    pub fn start(host: &Host, to: &str, load: Load) -> Self {
        Self::in_turn(&[(host, to.to_owned())], load)
    }

    /// Sends each burst on the next of several paths. All at once, they would load the guest's one
    /// processor more than any real host's is.
    pub fn in_turn(paths: &[(&Host, String)], load: Load) -> Self {
        let open = |(host, to): &(&Host, String)| {
            let to: SocketAddr = to.parse().expect("an address and port");
            let socket = host
                .inside(move || UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }))
                .expect("a socket");
            socket.set_broadcast(true).expect("broadcasts");
            socket.set_nonblocking(true).expect("no blocking");
            setsockopt(&socket, sockopt::SndBufForce, &(4 << 20)).expect("a large buffer");
            if load.segments > 1 {
                setsockopt(&socket, sockopt::UdpGsoSegment, &(load.bytes as i32)).expect("segmentation");
            }
            (socket, to)
        };
        let sockets: Vec<_> = paths.iter().map(open).collect();
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let thread = std::thread::spawn(move || {
            let (started, mut payload, mut sent) =
                (Instant::now(), vec![0; load.bytes * load.segments], 0u64);
            let mut next = started;
            for (socket, to) in sockets.iter().cycle() {
                if stopped.load(Ordering::Relaxed) || started.elapsed() > LONGEST_RUN {
                    break;
                }
                for _ in 0..load.burst {
                    payload[..8].copy_from_slice(&sent.to_be_bytes());
                    // A full queue is what a flood is for.
                    let _ = socket.send_to(&payload, to);
                    sent += 1;
                }
                next = (next + load.period).max(Instant::now());
                std::thread::sleep(next.saturating_duration_since(Instant::now()));
            }
            sent
        });
        Self { stop, thread: Some(thread) }
    }

    /// Stops, and returns how many datagrams it has sent.
    pub fn finish(mut self) -> u64 {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map_or(0, |thread| thread.join().expect("the sender"))
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

/// An ordinary UDP socket that collects the numbers of a [`Sender`]'s datagrams.
#[derive(Debug)]
pub struct Receiver(UdpSocket);

impl Receiver {
    /// Listens on `address:port`, and joins the address if it is an IPv4 group.
    pub fn bind(host: &Host, at: &str) -> Self {
        let at: SocketAddr = at.parse().expect("an address and port");
        Self(host.inside(move || {
            let socket = UdpSocket::bind(at).expect("the port");
            if let std::net::IpAddr::V4(group) = at.ip()
                && group.is_multicast()
            {
                socket.join_multicast_v4(&group, &std::net::Ipv4Addr::UNSPECIFIED).expect("the group");
            }
            setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).expect("a large buffer");
            socket.set_nonblocking(true).expect("no blocking");
            socket
        }))
    }

    /// The numbers that have come since the last call, in order of arrival.
    pub fn take(&self) -> Vec<u64> {
        let mut number = [0; 8];
        std::iter::from_fn(|| self.0.recv(&mut number).ok().map(|_| u64::from_be_bytes(number))).collect()
    }
}

/// Sends whole frames of a test's own making.
#[derive(Debug)]
pub struct RawPort {
    socket: OwnedFd,
    address: LinkAddr,
}

impl RawPort {
    /// On this port.
    pub fn new(host: &Host, port: &str) -> Self {
        let port = port.to_owned();
        host.inside(move || {
            let own = nix::ifaddrs::getifaddrs()
                .expect("the interfaces")
                .filter(|entry| entry.interface_name == port);
            let address =
                own.filter_map(|entry| entry.address?.as_link_addr().copied()).next().expect("the port");
            let socket =
                socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).expect("a socket");
            Self { socket, address }
        })
    }

    /// Sends one frame.
    pub fn send(&self, frame: &[u8]) {
        sendto(self.socket.as_raw_fd(), frame, &self.address, MsgFlags::empty()).expect("sending");
    }
}

/// Sends damaged and random gPTP frames.
#[derive(Debug)]
pub struct Garbage {
    port: RawPort,
    random: Random,
}

impl Garbage {
    /// A sender on this port.
    pub fn new(host: &Host, port: &str) -> Self {
        Self { port: RawPort::new(host, port), random: Random(1) }
    }

    /// Sends so many, 5000 a second. Half have a header that passes for gPTP's.
    pub fn send(&mut self, frames: u32) {
        const ETHERNET: [u8; 14] = [0x01, 0x80, 0xc2, 0, 0, 0x0e, 2, 0, 0, 0, 0, 0xee, 0x88, 0xf7];
        for index in 0..frames {
            let length = 64 + 4 * (index % 3) as usize;
            let mut message: Vec<u8> =
                std::iter::repeat_with(|| self.random.bits().to_be_bytes()).flatten().take(length).collect();
            if index % 2 == 0 {
                let first = 0x10 | message[0] & 0x0f;
                message[..5].copy_from_slice(&[first, 2, 0, length as u8, 0]);
            }
            self.port.send(&[&ETHERNET[..], &message].concat());
            if index % 10 == 0 {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
    }
}
