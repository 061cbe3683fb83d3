//! The few pages and files that the broker serves.

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use html_escape::encode_quoted_attribute as escape;
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};
use url::Url;

use crate::api_error::ApiError;

pub const JAVASCRIPT: &str = "text/javascript; charset=utf-8";

pub fn file<S: Clone + Send + Sync + 'static>(content_type: &'static str, content: &'static str) -> MethodRouter<S> {
    get(([(CONTENT_TYPE, content_type), (ACCESS_CONTROL_ALLOW_ORIGIN, "*")], content))
}

/// The browser module, its types, and the pages' style sheet.
pub fn module<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new()
        .route("/lanekeeper.js", file(JAVASCRIPT, include_str!("../../web/lanekeeper.js")))
        .route("/lanekeeper.d.ts", file("text/plain; charset=utf-8", include_str!("../../web/lanekeeper.d.ts")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("../../web/page.css")))
}

/// `body` is HTML; `policy` adds to a content security policy that allows only the style sheet.
pub fn page(title: &str, body: &str, policy: &str) -> Response {
    let html = include_str!("../../web/page.html").replace("{title}", title).replace("{body}", body);
    let policy = format!(
        "default-src 'none'; style-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'; {policy}"
    );
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, &policy),
        (REFERRER_POLICY, "same-origin"),
    ];
    (headers, html).into_response()
}

/// A GET signs nobody out, or any site could with a link.
pub async fn confirm_sign_out() -> Response {
    page(
        "Sign out",
        r#"<form method="post"><p>This closes the connections of this browser.</p><button>Sign out</button></form>"#,
        "",
    )
}

pub fn signed_out(at_provider: Option<Url>) -> Response {
    let link = at_provider
        .map(|url| format!(r#"<p><a href="{}">Sign out of your identity provider too</a></p>"#, escape(url.as_str())));
    page("Signed out", &link.unwrap_or_default(), "")
}

/// An error for a person in the middle of signing in.
pub struct ErrorPage {
    pub error: ApiError,
    pub return_to: Option<Url>,
}

impl From<ApiError> for ErrorPage {
    fn from(error: ApiError) -> Self {
        Self { error, return_to: None }
    }
}

impl IntoResponse for ErrorPage {
    fn into_response(self) -> Response {
        let query = serde_urlencoded::to_string([("returnTo", self.return_to.map(String::from))]).unwrap_or_default();
        let body = format!(
            r#"<p>Because {}.</p><p><a href="/auth/login?{}">Try again</a></p><p><small>{}</small></p>"#,
            escape(&self.error.message),
            escape(&query),
            <&str>::from(self.error.code),
        );
        let (mut response, error) = (page("Sign-in failed", &body, ""), self.error.into_response());
        *response.status_mut() = error.status();
        let retry_after = error.headers().get(http::header::RETRY_AFTER).cloned();
        response.headers_mut().extend(retry_after.map(|seconds| (http::header::RETRY_AFTER, seconds)));
        response
    }
}
