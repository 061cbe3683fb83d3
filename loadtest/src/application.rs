//! The echo server behind every sidecar. Clients put their session's id in the path.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use crate::tally::Tally;

pub fn small_buffers() -> Option<WebSocketConfig> {
    Some(WebSocketConfig::default().read_buffer_size(1024))
}

pub async fn start(tally: Arc<Tally>) -> std::io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(echo(stream, tally.clone()));
        }
    });
    Ok(address)
}

async fn echo(stream: TcpStream, tally: Arc<Tally>) {
    let mut reached = false;
    let note = |request: &Request, response: Response| {
        tally.reached_application(request.uri().path());
        reached = true;
        Ok(response)
    };
    if let Ok(socket) = tokio_tungstenite::accept_hdr_async_with_config(stream, note, small_buffers()).await {
        let (replies, messages) = socket.split();
        let _ = messages.try_filter(|message| std::future::ready(message.is_text())).forward(replies).await;
    }
    if reached {
        tally.closed_at_application.add();
    }
}
