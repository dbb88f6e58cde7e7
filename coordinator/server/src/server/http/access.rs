//! Who is asking, and whether another site has put them up to it.

use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use relux_model::Digest;
use relux_wire::net::{Role, Token};
use relux_wire::request::Grant;

use super::sessions::cookie_hash;
use super::{App, AppState, HttpError, HttpResult, sign_in};

/// The headers of every response that does not set its own, as an artifact does.
const SECURITY_HEADERS: [(HeaderName, &str); 5] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
         connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "same-origin"),
    (
        HeaderName::from_static("cross-origin-resource-policy"),
        "same-origin",
    ),
];

/// A header's value. One that is not text counts as present and empty, so that it fails the checks
/// which a missing header might pass.
fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = headers.get(name)?;
    Some(value.to_str().unwrap_or(""))
}

/// The hash of a token's secret, or `None` if the text is no token.
pub(super) fn secret_hash_of(token: &str) -> Option<Digest> {
    let token: Token = token.parse().ok()?;
    Some(token.secret.hash())
}

impl AppState {
    /// The hash of the secret that a request shows: in its own header, or else through its session.
    fn shown_secret_hash(&self, headers: &HeaderMap) -> Option<Digest> {
        let Some(authorization) = header_text(headers, "authorization") else {
            return self.sessions.find(headers, Instant::now());
        };
        let (scheme, token) = authorization.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("bearer") {
            return None;
        }
        secret_hash_of(token)
    }

    /// What the token with this secret allows, if it may use the dashboard at all.
    pub(super) async fn identify(&self, secret_hash: Digest) -> HttpResult<Grant> {
        let grant = self
            .shared
            .use_state(move |state| state.identify(&secret_hash))
            .await?
            .ok_or(HttpError::Unauthenticated)?;
        if grant.role == Role::Agent {
            return Err(HttpError::AgentToken);
        }
        Ok(grant)
    }
}

/// Hands the caller's [`Grant`] on to the handler. A browser that has none gets the sign-in page,
/// still with the status 401.
pub(super) async fn authenticate(State(app): App, mut request: Request, next: Next) -> Response {
    let identified = match app.shown_secret_hash(request.headers()) {
        Some(secret_hash) => app.identify(secret_hash).await,
        None => Err(HttpError::Unauthenticated),
    };

    let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
    match identified {
        Ok(grant) => {
            request.extensions_mut().insert(grant);
            next.run(request).await
        }
        Err(HttpError::Unauthenticated) if wants_a_page(&request) => {
            let page = sign_in::page(request.uri().path(), None);
            (StatusCode::UNAUTHORIZED, challenge, page).into_response()
        }
        Err(error) => (challenge, error).into_response(),
    }
}

fn wants_a_page(request: &Request) -> bool {
    let accepted = header_text(request.headers(), "accept");
    request.method() == Method::GET && accepted.is_some_and(|types| types.contains("text/html"))
}

/// Refuses a request that would act for another site, and adds the [`SECURITY_HEADERS`].
pub(super) async fn guard_origin(request: Request, next: Next) -> Response {
    let mut response = if request.method().is_safe() || may_act(request.headers()) {
        next.run(request).await
    } else {
        HttpError::ForeignOrigin.into_response()
    };

    for (name, value) in SECURITY_HEADERS {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Whether a browser says that the request comes from our own pages, or no browser is behind it.
///
/// Another port of this host is the same site to a cookie, so `SameSite` is not enough.
fn may_act(headers: &HeaderMap) -> bool {
    if let Some(relation) = header_text(headers, "sec-fetch-site") {
        return relation == "same-origin";
    }
    if let Some(origin) = header_text(headers, "origin") {
        let own_host = header_text(headers, "host");
        return origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == own_host);
    }
    cookie_hash(headers).is_none() || headers.contains_key(header::AUTHORIZATION)
}

#[cfg(test)]
mod tests {
    use super::*;

    const COOKIE: (&str, &str) = ("cookie", "relux_session=1");

    fn may_act_with(pairs: &[(&'static str, &'static str)]) -> bool {
        let mut headers = HeaderMap::new();
        headers.insert("host", HeaderValue::from_static("fleet:80"));
        for &(name, value) in pairs {
            headers.insert(name, HeaderValue::from_static(value));
        }
        may_act(&headers)
    }

    #[test]
    fn a_cookie_acts_only_from_our_own_origin() {
        assert!(may_act_with(&[COOKIE, ("sec-fetch-site", "same-origin")]));
        assert!(may_act_with(&[COOKIE, ("origin", "http://fleet:80")]));

        assert!(!may_act_with(&[COOKIE, ("sec-fetch-site", "same-site")]));
        assert!(!may_act_with(&[COOKIE, ("origin", "http://fleet:81")]));
        assert!(!may_act_with(&[COOKIE, ("origin", "null")]));
        assert!(!may_act_with(&[COOKIE]));
    }

    #[test]
    fn a_program_that_sends_its_own_token_needs_no_origin() {
        assert!(may_act_with(&[("authorization", "Bearer x")]));
        assert!(may_act_with(&[COOKIE, ("authorization", "Bearer x")]));
    }
}
