//! An address that can be pointed at another server, as a name in DNS or a load balancer can.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use parking_lot::Mutex;
use spanferry_xtask::net::{free_port, loopback};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::RUNTIME;

pub struct Switch {
    pub port: u16,
    target: Arc<AtomicU16>,
    connections: Arc<Mutex<CancellationToken>>,
    _running: DropGuard,
}

impl Switch {
    pub fn start(target: u16) -> Self {
        let stop = CancellationToken::new();
        let switch = Self {
            port: free_port(),
            target: Arc::new(target.into()),
            connections: Arc::default(),
            _running: stop.clone().drop_guard(),
        };
        let listener = RUNTIME.block_on(TcpListener::bind(loopback(switch.port))).unwrap();
        let target = Arc::clone(&switch.target);
        let connections = Arc::clone(&switch.connections);
        RUNTIME.spawn(stop.run_until_cancelled_owned(async move {
            while let Ok((client, _)) = listener.accept().await {
                let cut = connections.lock().clone();
                tokio::spawn(cut.run_until_cancelled_owned(pass_on(client, target.load(Ordering::SeqCst))));
            }
        }));
        switch
    }

    /// Only new connections go there.
    pub fn point_at(&self, target: u16) {
        self.target.store(target, Ordering::SeqCst);
    }

    pub fn cut_connections(&self) {
        std::mem::take(&mut *self.connections.lock()).cancel();
    }
}

async fn pass_on(mut client: TcpStream, target: u16) -> std::io::Result<()> {
    let mut server = TcpStream::connect(loopback(target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}
