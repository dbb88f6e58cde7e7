//! The browsers that have signed in.
//!
//! A cookie holds no token, only a random value that stands for one here. The token is checked anew
//! at each request.

use std::collections::VecDeque;
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::http::{HeaderMap, header};
use relux_model::Digest;
use relux_wire::net::Secret;

use crate::util::lock;

const COOKIE_NAME: &str = "relux_session";
const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// Beyond this many sessions, the oldest ends.
const MAX_SESSIONS: usize = 1000;

/// Whether browsers reach the dashboard through TLS.
#[derive(Clone, Copy)]
pub(super) enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }
}

struct BrowserSession {
    cookie_hash: Digest,
    /// The hash of the secret of the token that signed in.
    secret_hash: Digest,
    began: Instant,
}

/// All sessions. They end with the process.
pub(super) struct Sessions {
    /// Oldest first.
    all: Mutex<VecDeque<BrowserSession>>,
    scheme: Scheme,
}

impl Sessions {
    pub fn new(scheme: Scheme) -> Self {
        Self {
            all: Mutex::default(),
            scheme,
        }
    }

    /// Begins a session for a token, and returns the value for a `Set-Cookie` header.
    pub fn begin(&self, secret_hash: Digest, now: Instant) -> io::Result<String> {
        let cookie = Secret::generate()?.hash().to_string();
        let mut all = lock(&self.all);
        if all.len() >= MAX_SESSIONS {
            all.pop_front();
        }
        all.push_back(BrowserSession {
            cookie_hash: Digest::of(cookie.as_bytes()),
            secret_hash,
            began: now,
        });
        Ok(self.set_cookie(&cookie, SESSION_LIFETIME))
    }

    /// The hash of the token's secret, if the request belongs to a session that has not ended.
    pub fn find(&self, headers: &HeaderMap, now: Instant) -> Option<Digest> {
        let cookie_hash = cookie_hash(headers)?;
        lock(&self.all)
            .iter()
            .find(|session| session.cookie_hash.matches(&cookie_hash))
            .filter(|session| now.duration_since(session.began) < SESSION_LIFETIME)
            .map(|session| session.secret_hash)
    }

    /// Ends the request's session, and returns the `Set-Cookie` value that removes its cookie.
    pub fn end(&self, headers: &HeaderMap) -> String {
        if let Some(cookie_hash) = cookie_hash(headers) {
            lock(&self.all).retain(|session| session.cookie_hash != cookie_hash);
        }
        self.set_cookie("", Duration::ZERO)
    }

    fn set_cookie(&self, value: &str, lifetime: Duration) -> String {
        let age = lifetime.as_secs();
        let secure = match self.scheme {
            Scheme::Http => "",
            Scheme::Https => "; Secure",
        };
        format!("{COOKIE_NAME}={value}; Path=/; Max-Age={age}; HttpOnly; SameSite=Lax{secure}")
    }
}

/// The hash of the session cookie that came with a request, if one did.
pub(super) fn cookie_hash(headers: &HeaderMap) -> Option<Digest> {
    let cookies = headers.get(header::COOKIE)?.to_str().ok()?;
    cookies
        .split(';')
        .filter_map(|pair| pair.trim().split_once('='))
        .find(|(name, _)| *name == COOKIE_NAME)
        .map(|(_, value)| Digest::of(value.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOKEN: Digest = Digest([7; 32]);

    /// Signs in, and returns the headers that a browser would send from then on.
    fn sign_in(sessions: &Sessions, now: Instant) -> HeaderMap {
        let set_cookie = sessions.begin(TOKEN, now).unwrap();
        let (cookie, _) = set_cookie.split_once(';').unwrap();
        let cookies = format!("other=1; {cookie}");
        HeaderMap::from_iter([(header::COOKIE, cookies.parse().unwrap())])
    }

    #[test]
    fn a_cookie_stands_for_its_token_until_its_lifetime_is_over() {
        let sessions = Sessions::new(Scheme::Http);
        let now = Instant::now();
        let browser = sign_in(&sessions, now);

        assert_eq!(
            sessions.find(&browser, now + SESSION_LIFETIME / 2),
            Some(TOKEN)
        );
        assert_eq!(sessions.find(&browser, now + SESSION_LIFETIME), None);
        assert_eq!(sessions.find(&HeaderMap::new(), now), None);
    }

    #[test]
    fn signing_out_ends_only_that_session() {
        let sessions = Sessions::new(Scheme::Https);
        let now = Instant::now();
        let leaving = sign_in(&sessions, now);
        let staying = sign_in(&sessions, now);

        assert_eq!(
            sessions.end(&leaving),
            "relux_session=; Path=/; Max-Age=0; HttpOnly; SameSite=Lax; Secure"
        );
        assert_eq!(sessions.find(&leaving, now), None);
        assert_eq!(sessions.find(&staying, now), Some(TOKEN));
    }

    #[test]
    fn the_oldest_session_makes_room() {
        let sessions = Sessions::new(Scheme::Http);
        let now = Instant::now();
        let browsers: Vec<_> = (0..=MAX_SESSIONS)
            .map(|_| sign_in(&sessions, now))
            .collect();

        assert_eq!(sessions.find(&browsers[0], now), None);
        assert_eq!(sessions.find(&browsers[1], now), Some(TOKEN));
    }
}
