//! Prometheus metrics, served over HTTP. docs/monitoring.md lists them.

mod families;
mod page;

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::info;

use crate::api::Error;
use crate::api::server::{Services, before_deadline};

const MOST_CONNECTIONS: usize = 8;
const LARGEST_REQUEST: usize = 8 << 10;
/// A status reads the whole kernel back, so no scraper may have it done more often.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// A port alone is on the loopback address.
pub(crate) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = |_| text.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    text.parse().or_else(on_loopback).map_err(|_| "write a port, or an address and port such as 0.0.0.0:9802")
}

pub(crate) struct MetricsServer(TcpListener);

struct Source {
    services: Services,
    last: Mutex<Option<(Instant, Arc<str>)>>,
}

impl MetricsServer {
    pub(crate) fn bind(address: SocketAddr) -> Result<Self, Error> {
        let listener = TcpListener::bind(address).map_err(|error| {
            let help = "give --metrics a free port, on an address that this host has and that is up";
            Error::failed(format!("cannot serve metrics at {address}: {error}"), help)
        })?;
        info!("metrics are at http://{}/metrics", listener.local_addr().unwrap_or(address));
        Ok(Self(listener))
    }

    /// Serves in the background.
    pub(crate) fn serve(self, services: Services) {
        let source = Arc::new(Source { services, last: Mutex::default() });
        std::thread::spawn(move || {
            loop {
                match self.0.accept() {
                    // Each connection holds the source, as this thread does.
                    Ok((stream, _)) if Arc::strong_count(&source) <= MOST_CONNECTIONS => {
                        let source = Arc::clone(&source);
                        let _ = std::thread::Builder::new().spawn(move || source.answer(&stream));
                    }
                    Ok(_) => {}
                    Err(_) => std::thread::sleep(Duration::from_millis(100)),
                }
            }
        });
    }
}

impl Source {
    fn page(&self) -> Result<Arc<str>, Error> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, page)) = last.as_ref().filter(|(made, _)| made.elapsed() < FRESH_FOR) {
            return Ok(Arc::clone(page));
        }
        let page: Arc<str> = families::page(&self.services.status()?).into();
        *last = Some((Instant::now(), Arc::clone(&page)));
        Ok(page)
    }

    fn answer(&self, mut stream: &TcpStream) -> io::Result<()> {
        let head = read_head(stream)?;
        let mut words = head.split([' ', '?']);
        let method = words.next().unwrap_or_default();
        let (status, body) = match (method, words.next()) {
            ("GET" | "HEAD", Some("/metrics")) => match self.page() {
                Ok(page) => ("200 OK", page),
                Err(error) => ("503 Service Unavailable", format!("{error}\n").into()),
            },
            ("GET" | "HEAD", Some(_)) => ("404 Not Found", "the metrics are at /metrics\n".into()),
            _ => ("400 Bad Request", "send GET /metrics\n".into()),
        };
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             X-Content-Type-Options: nosniff\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if method == "HEAD" { "" } else { &body }
        );
        let mut rest = response.as_bytes();
        before_deadline(|left| {
            stream.set_write_timeout(Some(left))?;
            rest = &rest[stream.write(rest)?..];
            Ok(rest.is_empty())
        })
    }
}

/// The request up to its empty line. Closing before that is read would reset the connection.
fn read_head(mut stream: &TcpStream) -> io::Result<String> {
    let (mut head, mut chunk) = (String::new(), [0; 1024]);
    before_deadline(|left| {
        stream.set_read_timeout(Some(left))?;
        let length = stream.read(&mut chunk)?;
        head += &String::from_utf8_lossy(&chunk[..length]);
        Ok(length == 0 || head.len() > LARGEST_REQUEST || head.contains("\n\r\n") || head.contains("\n\n"))
    })?;
    Ok(head)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_address_leads_off_the_loopback() {
        assert_eq!(address("9000"), Ok(([127, 0, 0, 1], 9000).into()));
        assert!(address("[::]:9000").is_ok_and(|address| address.ip().is_unspecified()));
        assert!([":9000", "host:9000", "70000", ""].iter().all(|text| address(text).is_err()));
    }
}
