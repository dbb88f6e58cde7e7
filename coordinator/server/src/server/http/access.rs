//! Who is asking, and whether another site has put them up to it.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::Form;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Redirect, Response};
use maud::{DOCTYPE, PreEscaped, html};
use relux_model::Digest;
use relux_wire::net::{Role, Secret, Token};
use relux_wire::request::Grant;
use serde::Deserialize;

use super::{Answer, AppState, Failure, With};
use crate::server::live::lock;

const COOKIE: &str = "relux_session";
const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// Beyond this, the oldest ends.
const MAX_SESSIONS: usize = 1000;

/// For what does not set its own, as an artifact does.
const HEADERS: [(HeaderName, &str); 5] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; connect-src 'self'; img-src data:; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "same-origin"),
    (
        HeaderName::from_static("cross-origin-resource-policy"),
        "same-origin",
    ),
];

/// A cookie holds no token, only a number that stands for one here. The token is checked anew at each request.
pub(super) struct Sessions {
    /// The hashes of the cookie and of the token's secret, oldest first.
    all: Mutex<VecDeque<(Digest, Digest, Instant)>>,
    is_tls: bool,
}

impl Sessions {
    pub fn new(is_tls: bool) -> Self {
        Self {
            all: Mutex::default(),
            is_tls,
        }
    }

    fn find(&self, headers: &HeaderMap) -> Option<Digest> {
        let (cookie, all) = (cookie(headers)?, lock(&self.all));
        all.iter()
            .find(|(known, _, began)| known.matches(&cookie) && began.elapsed() < SESSION_LIFETIME)
            .map(|it| it.1)
    }

    fn set_cookie(&self, value: &str, lifetime: Duration) -> [(HeaderName, String); 1] {
        let (age, secure) = (
            lifetime.as_secs(),
            if self.is_tls { "; Secure" } else { "" },
        );
        [(
            header::SET_COOKIE,
            format!("{COOKIE}={value}; Path=/; Max-Age={age}; HttpOnly; SameSite=Lax{secure}"),
        )]
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers
        .get(name)
        .map(|value| value.to_str().unwrap_or_default())
}

fn cookie(headers: &HeaderMap) -> Option<Digest> {
    let mut pairs = text(headers, "cookie")?
        .split(';')
        .filter_map(|pair| pair.trim().split_once('='));
    pairs
        .find(|(name, _)| *name == COOKIE)
        .map(|(_, value)| Digest::of(value.as_bytes()))
}

fn hash_of(token: &str) -> Option<Digest> {
    token.parse::<Token>().ok().map(|token| token.secret.hash())
}

async fn identify(site: &AppState, hash: Option<Digest>) -> Answer<Grant> {
    let found = site
        .shared
        .with_state(move |state| hash.map_or(Ok(None), |hash| state.identify(&hash)))
        .await?;
    let unknown = "this needs a token of this coordinator that has not expired or been revoked";
    match found.ok_or_else(|| Failure(StatusCode::UNAUTHORIZED, unknown.to_owned()))? {
        Grant {
            role: Role::Agent, ..
        } => Err(Failure(
            StatusCode::FORBIDDEN,
            "an agent's token opens nothing here".to_owned(),
        )),
        grant => Ok(grant),
    }
}

/// Hands the [`Grant`] on. A browser that has none gets the sign-in page, still with the status 401.
pub(super) async fn authenticate(State(site): With, mut request: Request, next: Next) -> Response {
    let headers = request.headers();
    let hash = match text(headers, "authorization") {
        Some(given) => given
            .split_once(' ')
            .filter(|it| it.0.eq_ignore_ascii_case("bearer"))
            .and_then(|it| hash_of(it.1)),
        None => site.sessions.find(headers),
    };
    let wants_a_page = request.method() == Method::GET
        && text(headers, "accept").is_some_and(|it| it.contains("text/html"));
    let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
    match identify(&site, hash).await {
        Ok(grant) => {
            request.extensions_mut().insert(grant);
            next.run(request).await
        }
        Err(Failure(status @ StatusCode::UNAUTHORIZED, _)) if wants_a_page => {
            (status, challenge, sign_in_page(request.uri().path(), None)).into_response()
        }
        Err(failure) => (challenge, failure).into_response(),
    }
}

/// Lets a request act only if a browser says that it comes from our own pages, or no browser is behind it.
pub(super) async fn guard_origin(request: Request, next: Next) -> Response {
    let headers = request.headers();
    // Another port of this host is the same site to a cookie, so `SameSite` is not enough.
    let is_ours = match (text(headers, "sec-fetch-site"), text(headers, "origin")) {
        (Some(relation), _) => relation == "same-origin",
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == text(headers, "host")),
        (None, None) => cookie(headers).is_none() || headers.contains_key(header::AUTHORIZATION),
    };
    let mut response = match is_ours || request.method().is_safe() {
        true => next.run(request).await,
        false => Failure(
            StatusCode::FORBIDDEN,
            "that request does not come from this dashboard".to_owned(),
        )
        .into_response(),
    };
    for (name, value) in HEADERS {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}

pub(super) async fn form() -> Html<String> {
    sign_in_page("/", None)
}

/// Its styles are inside it, since the assets need a token too.
fn sign_in_page(next: &str, trouble: Option<&str>) -> Html<String> {
    let styles = relux_report::pages::ASSETS
        .iter()
        .filter(|(name, _)| name.ends_with(".css"));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Sign in to Relux Fleet" }
                link rel="icon" href="data:,";
                @for (_, text) in styles { style { (PreEscaped(text)) } }
            }
            body {
                form.signin method="post" action="/signin" {
                    h1 { "Relux Fleet" }
                    @if let Some(trouble) = trouble { p.callout.fail { "That did not work: " (trouble) "." } }
                    label for="token" { "Paste a token: " code { "client.token" } " or " code { "admin.token" } " from the coordinator's state folder, or a viewer's." }
                    input #token type="password" name="token" required autofocus autocomplete="current-password";
                    input type="hidden" name="next" value=(next);
                    button.action { "Sign in" }
                }
            }
        }
    };
    Html(page.0)
}

#[derive(Deserialize)]
pub(super) struct SignIn {
    token: String,
    #[serde(default)]
    next: String,
}

pub(super) async fn sign_in(
    State(site): With,
    Form(SignIn { token, next }): Form<SignIn>,
) -> Answer<Response> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.~%".contains(&byte);
    let next = if next.starts_with('/') && !next.starts_with("//") && next.bytes().all(is_plain) {
        &next
    } else {
        "/"
    };
    let hash = hash_of(&token);
    if let Err(Failure(status, why)) = identify(&site, hash).await {
        return Ok((status, sign_in_page(next, Some(&why))).into_response());
    }
    let value = Secret::generate()?.hash().to_string();
    let mut all = lock(&site.sessions.all);
    let excess = all.len().saturating_sub(MAX_SESSIONS - 1);
    all.drain(..excess);
    all.extend(hash.map(|hash| (Digest::of(value.as_bytes()), hash, Instant::now())));
    Ok((
        site.sessions.set_cookie(&value, SESSION_LIFETIME),
        Redirect::to(next),
    )
        .into_response())
}

pub(super) async fn sign_out(State(site): With, headers: HeaderMap) -> impl IntoResponse {
    lock(&site.sessions.all).retain(|(known, ..)| Some(*known) != cookie(&headers));
    (
        site.sessions.set_cookie("", Duration::ZERO),
        Redirect::to("/signin"),
    )
}
