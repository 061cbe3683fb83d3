//! A TCP relay that can stop forwarding without closing, as a broken network does, and a load
//! balancer. The end-to-end tests and `loadtest` both include this file.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

pub struct Relay {
    pub address: SocketAddr,
    stalled: watch::Sender<bool>,
    /// One reference for each connection that the near side has not closed.
    near_sides: Arc<()>,
}

impl Relay {
    pub async fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap(),
            stalled: watch::Sender::new(false),
            near_sides: Arc::default(),
        };
        let (stalled, near_sides) = (relay.stalled.subscribe(), Arc::downgrade(&relay.near_sides));
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                // While stalled, new connections are refused.
                let (false, mut stalled, counted) = (*stalled.borrow(), stalled.clone(), near_sides.upgrade()) else {
                    continue;
                };
                tokio::spawn(async move {
                    let Ok(mut far) = TcpStream::connect(target).await else { return };
                    let _ = (near.set_nodelay(true), far.set_nodelay(true));
                    tokio::select! {
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                        _ = stalled.wait_for(|stalled| *stalled) => {}
                    }
                    // From here on, what either side sends is lost, and neither learns of the other's close.
                    let _ = tokio::io::copy(&mut near, &mut tokio::io::sink()).await;
                    drop(counted);
                    let _ = tokio::io::copy(&mut far, &mut tokio::io::sink()).await;
                });
            }
        });
        relay
    }

    pub fn stall(&self, stalled: bool) {
        self.stalled.send_replace(stalled);
    }

    #[allow(dead_code, reason = "only the end-to-end tests ask")]
    pub fn connections(&self) -> usize {
        Arc::strong_count(&self.near_sides) - 1
    }
}

/// Leads to the first target whose health listener is ready, as a Kubernetes Service leads to a ready pod.
pub async fn balance(targets: Vec<(SocketAddr, SocketAddr)>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).pool_max_idle_per_host(0).build().unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (targets, http) = (targets.clone(), http.clone());
            tokio::spawn(async move {
                for (health, target) in targets {
                    let ready = http
                        .get(format!("http://{health}/readyz"))
                        .send()
                        .await
                        .is_ok_and(|reply| reply.status() == 200);
                    if let (true, Ok(mut far)) = (ready, TcpStream::connect(target).await) {
                        let _ = (near.set_nodelay(true), far.set_nodelay(true));
                        return drop(tokio::io::copy_bidirectional(&mut near, &mut far).await);
                    }
                }
            });
        }
    });
    address
}
