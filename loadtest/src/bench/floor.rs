//! The least that a Check can cost: a tonic server with no state, in a process of its own.

use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::{Context, Result};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::{Authorization, AuthorizationServer};
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use tokio::process::Child;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

use crate::host::{self, Host, Role};

/// With a `key`, it verifies the ticket's signature and expiry. Without one it allows everything.
pub async fn start(host: &Host, key: Option<&str>) -> Result<(SocketAddr, Child)> {
    let address = host.port()?;
    Ok((address, host::start(host.own(Role::Floor).arg(address.to_string()).args(key), address).await?))
}

pub async fn serve() -> Result<ExitCode> {
    let mut args = std::env::args().skip(1);
    let incoming = TcpIncoming::bind(args.next().context("no address")?.parse()?)?.with_nodelay(Some(true));
    let mut validation = Validation::new(Algorithm::EdDSA);
    validation.validate_aud = false;
    let floor = Floor { key: args.next().map(|key| DecodingKey::from_ed_components(&key)).transpose()?, validation };
    tonic::transport::Server::builder().serve_with_incoming(AuthorizationServer::new(floor), incoming).await?;
    Ok(ExitCode::SUCCESS)
}

struct Floor {
    key: Option<DecodingKey>,
    validation: Validation,
}

#[tonic::async_trait]
impl Authorization for Floor {
    async fn check(&self, request: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        let verify = |key| {
            let headers = request.into_inner().attributes?.request?.http?.header_map?.headers;
            let offer = headers.into_iter().find(|header| header.key == "sec-websocket-protocol")?.raw_value;
            let ticket = std::str::from_utf8(&offer).ok()?.split_once("ticket.")?.1;
            jsonwebtoken::decode::<serde::de::IgnoredAny>(ticket, key, &self.validation).ok()
        };
        if self.key.as_ref().map(verify).is_some_and(|claims| claims.is_none()) {
            return Err(Status::unauthenticated("the ticket is not valid"));
        }
        Ok(Response::new(CheckResponse { status: Some(Default::default()), ..Default::default() }))
    }
}
