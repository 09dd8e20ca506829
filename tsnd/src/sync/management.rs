//! The datagram socket on which ptp4l answers pmc and phc2sys.

use std::collections::HashMap;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tracing::info;
use tsn_ptp::{Management, Request};

use crate::api::Error;
use crate::api::socket_file::SocketFile;

const PTP4L_PATH: &str = "/var/run/ptp4l";
const MOST_SUBSCRIBERS: usize = 16;

pub(super) struct ManagementSocket {
    pub(super) socket: Arc<UnixDatagram>,
    _file: SocketFile,
    /// Who wants to hear of port changes, and until when.
    subscribers: HashMap<PathBuf, (Request, Duration)>,
}

impl ManagementSocket {
    pub(super) fn open(chosen: Option<&Path>, state_dir: &Path) -> Result<Self, Error> {
        let first = Self::bind(chosen.unwrap_or(Path::new(PTP4L_PATH)));
        if first.is_ok() || chosen.is_some() {
            return first;
        }
        let path = state_dir.join("ptp4l");
        info!("{PTP4L_PATH} is not free; pmc needs -s {}", path.display());
        Self::bind(&path)
    }

    fn bind(path: &Path) -> Result<Self, Error> {
        let bind = |path: &Path| {
            UnixDatagram::bind(path).and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
        };
        let (socket, file) = SocketFile::bind(path, 0o660, bind).map_err(|error| {
            Error::failed(
                format!("cannot listen for pmc on {}: {error}", path.display()),
                "choose another --management-socket",
            )
        })?;
        Ok(Self { socket: Arc::new(socket), _file: file, subscribers: HashMap::new() })
    }

    pub(super) fn serve(&mut self, now: Duration, mut node: Management<'_>) {
        let mut buffer = [0; 1500];
        let Ok((length, sender)) = self.socket.recv_from(&mut buffer) else { return };
        let (Some(request), Some(sender)) = (Request::decode(&buffer[..length]), sender.as_pathname()) else {
            return;
        };
        self.subscribers.retain(|_, (_, until)| *until > now);
        if let Some(duration) = request.subscription()
            && (self.subscribers.len() < MOST_SUBSCRIBERS || self.subscribers.contains_key(sender))
        {
            self.subscribers.insert(sender.to_owned(), (request.clone(), now + duration));
        }
        let subscribed = self.subscribers.get(sender).map_or(Duration::ZERO, |(_, until)| *until - now);
        for reply in node.answer(now, &request, subscribed) {
            // A client that does not read loses its own replies, and no more.
            let _ = self.socket.send_to(&reply, sender);
        }
    }

    pub(super) fn notify(&self, now: Duration, node: &Management<'_>, port: usize) {
        for (path, (subscription, _)) in self.subscribers.iter().filter(|(_, (_, until))| *until > now) {
            node.notification(subscription, port).map(|message| self.socket.send_to(&message, path));
        }
    }
}
