//! Tokens: what a peer shows to be let in, and how it knows that it has the right coordinator.

use std::str::FromStr;
use std::{fmt, io};

use relux_model::Digest;
use serde::{Deserialize, Serialize};

/// The name of the token format, so that a later one can be told apart.
const PREFIX: &str = "relux1";

/// What a token's holder may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// An agent takes tests and sends results.
    Agent,
    /// A client submits runs.
    Client,
    /// An admin does what a client may, to anyone's runs, and manages tokens and agents.
    Admin,
    /// A viewer looks at anyone's runs, and changes nothing.
    Viewer,
}

impl Role {
    /// Every role.
    pub const ALL: [Self; 4] = [Self::Agent, Self::Client, Self::Admin, Self::Viewer];

    /// The word for this role, as users type it and the database stores it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Agent => "agent",
            Self::Client => "client",
            Self::Admin => "admin",
            Self::Viewer => "viewer",
        }
    }

    /// Whether a token of this role may connect as `wanted`. Each request is then judged by the
    /// token's own role.
    pub fn may_act_as(self, wanted: Self) -> bool {
        self == wanted || matches!((self, wanted), (Self::Admin | Self::Viewer, Self::Client))
    }
}

/// The secret part of a token: 256 random bits. It has no `Debug`, so that it cannot slip into a
/// log.
#[derive(Clone)]
pub struct Secret(pub(crate) Digest);

impl Secret {
    /// A new secret, from the system's source of random numbers.
    pub fn generate() -> io::Result<Self> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes)
            .map_err(|error| io::Error::other(format!("no random numbers: {error}")))?;
        Ok(Self(Digest(bytes)))
    }

    /// What a coordinator keeps in place of the secret.
    pub fn hash(&self) -> Digest {
        Digest::of(&self.0.0)
    }
}

/// A credential for one coordinator, written as `relux1.<fingerprint>.<secret>` in hex.
#[derive(Clone)]
pub struct Token {
    /// The digest of the coordinator's public key.
    pub fingerprint: Digest,
    /// What the holder shows to the coordinator.
    pub secret: Secret,
}

/// Some text is not a [`Token`].
#[derive(Debug, thiserror::Error)]
#[error(
    "that is not a token: expected one line that starts with `{PREFIX}.`, as in the \
     coordinator's `client.token` and `agent.token` files"
)]
pub struct TokenError;

impl FromStr for Token {
    type Err = TokenError;

    fn from_str(text: &str) -> Result<Self, TokenError> {
        let parts: Vec<&str> = text
            .trim_start_matches('\u{feff}')
            .trim()
            .split('.')
            .collect();
        let [PREFIX, fingerprint, secret] = parts[..] else {
            return Err(TokenError);
        };
        let parse = |hex: &str| hex.parse().map_err(|_| TokenError);
        Ok(Self {
            fingerprint: parse(fingerprint)?,
            secret: Secret(parse(secret)?),
        })
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}.{}.{}", self.fingerprint, self.secret.0)
    }
}
