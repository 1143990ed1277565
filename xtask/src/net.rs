use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering};

/// A port below the kernel's range for outgoing connections, so that it is still free when a server restarts.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let index = std::process::id().wrapping_mul(601).wrapping_add(TAKEN.fetch_add(1, Ordering::Relaxed));
        let port = 20_000 + (index % 12_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            // A child that another thread is just starting shares the socket for a moment.
            while is_listening(port) {
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
            return port;
        }
    }
}

pub fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

pub fn is_listening(port: u16) -> bool {
    TcpStream::connect(("127.0.0.1", port)).is_ok()
}
