//! Calls to the provider: bounded in time and size, and never redirected.

use serde::de::DeserializeOwned;
use url::Url;

use super::{Result, unavailable};
use crate::config::OidcConfig;
use crate::domain::error::ApiError;

const MAX_REPLY_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Http(reqwest::Client);

fn failed(error: reqwest::Error) -> ApiError {
    if error.is_timeout() {
        return unavailable("did not answer in time");
    }
    unavailable(format!("cannot be reached ({})", anyhow::Error::from(error).root_cause()))
}

impl Http {
    pub fn new(config: &OidcConfig) -> reqwest::Result<Self> {
        let roots = config
            .extra_roots
            .iter()
            .map(|root| reqwest::Certificate::from_der(root))
            .collect::<reqwest::Result<Vec<_>>>()?;
        let client = reqwest::Client::builder()
            .user_agent(concat!("lanekeeper/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(config.timeout);
        client.tls_certs_merge(roots).build().map(Self)
    }

    pub async fn send(self, request: oauth2::HttpRequest) -> Result<oauth2::HttpResponse> {
        self.execute(request.try_into().map_err(failed)?).await
    }

    pub async fn get<T: DeserializeOwned>(&self, url: &Url, bearer: Option<&str>) -> Result<T> {
        let request = bearer.into_iter().fold(self.0.get(url.clone()), |request, token| request.bearer_auth(token));
        let reply = self.execute(request.header("accept", "application/json").build().map_err(failed)?).await?;
        if !reply.status().is_success() {
            return Err(unavailable(format!("answered {} at {}", reply.status(), url.path())));
        }
        serde_json::from_slice(reply.body())
            .map_err(|_| unavailable(format!("gave an answer at {} that is not the JSON expected", url.path())))
    }

    async fn execute(&self, request: reqwest::Request) -> Result<oauth2::HttpResponse> {
        let mut response = self.0.execute(request).await.map_err(failed)?;
        if response.status().is_server_error() {
            return Err(unavailable(format!("answered {} at {}", response.status(), response.url().path())));
        }
        let mut reply = oauth2::HttpResponse::default();
        (*reply.status_mut(), *reply.headers_mut()) = (response.status(), response.headers().clone());
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if reply.body().len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(unavailable("gave an answer of over 1 MiB"));
            }
            reply.body_mut().extend(chunk);
        }
        Ok(reply)
    }
}
