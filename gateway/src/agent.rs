//! The UDP ports of Jaeger's agent. Nothing is acknowledged, so what is dropped can only be counted.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use metrics::counter;
use parking_lot::Mutex;
use spanferry_schema::{LogThrottle, formats};
use tokio::net::UdpSocket;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Gateway;
use crate::intake::Parser;

const RECEIVED: &str = "spanferry_udp_packets_total";
const DROPPED: &str = "spanferry_udp_packets_dropped_total";
/// Asked of the kernel, which caps it at `net.core.rmem_max`.
const SOCKET_BUFFER_BYTES: usize = 16 << 20;

/// A bound UDP address. It takes Jaeger's and Zipkin's batches, in compact or binary Thrift.
pub struct Agent {
    socket: UdpSocket,
}

impl Agent {
    /// Binds `address`, which is `host:port`.
    pub async fn bind(address: &str) -> io::Result<Self> {
        let socket = UdpSocket::bind(address).await?;
        let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES);
        Ok(Self { socket })
    }

    /// The address, with the port that the system chose for port 0.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `shutdown`, then returns once what has arrived is stored. The gateway's tokens do not apply.
    pub async fn serve(self, gateway: Gateway, shutdown: CancellationToken) {
        counter!(RECEIVED).increment(0);
        for reason in ["malformed", "partly", "too_large", "overloaded", "unavailable", "socket_full"] {
            counter!(DROPPED, "reason" => reason).increment(0);
        }
        let (tasks, warnings) = (TaskTracker::new(), Arc::new(Mutex::new(LogThrottle::default())));
        let take = |datagram: &[u8]| {
            counter!(RECEIVED).increment(1);
            let (gateway, warnings, payload) =
                (gateway.clone(), Arc::clone(&warnings), gateway.hold(Bytes::copy_from_slice(datagram)));
            tasks.spawn(async move {
                let stored =
                    async { gateway.accept(payload?, Parser::Foreign(|bytes| formats::agent_datagram(&bytes))).await };
                match stored.await {
                    Ok(None) => {}
                    Ok(Some(refusal)) => count_drop("partly", 1, &gateway.loggable(&refusal.reason), &warnings),
                    Err(failure) => count_drop(failure.reason(), 1, gateway.loggable_failure(&failure), &warnings),
                }
            });
        };
        let (mut buffer, mut overflowed) = (vec![0; 1 << 16], 0);
        let mut checks = tokio::time::interval(Duration::from_secs(1));
        loop {
            tokio::select! {
                Ok(length) = self.socket.recv(&mut buffer) => take(&buffer[..length]),
                _ = checks.tick() => {
                    let total = self.overflowed().unwrap_or(overflowed);
                    if let new @ 1.. = total.wrapping_sub(std::mem::replace(&mut overflowed, total)) {
                        count_drop("socket_full", new.into(), &"the socket's buffer was full; raise net.core.rmem_max", &warnings);
                    }
                }
                () = shutdown.cancelled() => break,
            }
        }
        // No more than the socket can hold, or a busy sender would keep this going.
        let mut left = 2 * SOCKET_BUFFER_BYTES;
        while left > 0
            && let Ok(length) = self.socket.try_recv(&mut buffer)
        {
            take(&buffer[..length]);
            left = left.saturating_sub(length.max(512));
        }
        drop(self.socket);
        tasks.close();
        tasks.wait().await;
    }

    /// How many datagrams Linux has dropped for want of room in the socket.
    fn overflowed(&self) -> Option<u32> {
        let inode = std::fs::metadata(format!("/proc/self/fd/{}", self.socket.as_raw_fd())).ok()?.ino().to_string();
        let table = if self.local_addr().ok()?.is_ipv4() { "/proc/self/net/udp" } else { "/proc/self/net/udp6" };
        let sockets = std::fs::read_to_string(table).ok()?;
        let ours = sockets.lines().find(|line| line.split_whitespace().nth(9) == Some(&inode))?;
        ours.split_whitespace().nth(12)?.parse().ok()
    }
}

fn count_drop(reason: &'static str, datagrams: u64, cause: &dyn std::fmt::Display, warnings: &Mutex<LogThrottle>) {
    counter!(DROPPED, "reason" => reason).increment(datagrams);
    if warnings.lock().is_due() {
        tracing::warn!(reason, "dropped spans that came over UDP: {cause}");
    }
}
