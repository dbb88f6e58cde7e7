use std::str::FromStr;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use relux_model::Digest;

/// Names the token format, so that a later one can be told apart.
const PREFIX: &str = "relux1";

/// What a token's holder may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Takes tests and sends results.
    Agent,
    /// Submits runs.
    Client,
    /// Anything that a client may, to anyone's runs; and manages tokens and agents.
    Admin,
    /// Looks at anyone's runs, and changes nothing.
    Viewer,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Agent, Self::Client, Self::Admin, Self::Viewer];

    pub fn name(self) -> &'static str {
        match self {
            Self::Agent => "agent",
            Self::Client => "client",
            Self::Admin => "admin",
            Self::Viewer => "viewer",
        }
    }

    /// Whether it may connect as that. Each request is then judged by the token's own role.
    pub fn may_act_as(self, wanted: Self) -> bool {
        self == wanted || matches!((self, wanted), (Self::Admin | Self::Viewer, Self::Client))
    }
}

/// 256 random bits. It has no `Debug`, so that it cannot slip into a log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret(Digest);

impl Secret {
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

/// Written as `relux1.<fingerprint>.<secret>`, both in hex.
#[derive(Clone)]
pub struct Token {
    pub fingerprint: Digest,
    pub secret: Secret,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "that is not a token: expected one line that starts with `{PREFIX}.`, as in the coordinator's `client.token` and \
     `agent.token` files"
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
