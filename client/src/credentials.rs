//! Finds the coordinator's address and the token for it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use relux_engine::manifest::Manifest;
use relux_engine::text::{self, TextError};
use relux_files::write_private;
use relux_wire::net::{Token, TokenError, with_default_port};
use serde::{Deserialize, Serialize};

use crate::user_folders;

/// The most that is read as a token: several times the length of one.
pub const MAX_TOKEN: u64 = 1024;

const FORMAT_VERSION: u32 = 1;

/// Why a coordinator's address or token cannot be found or kept.
#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    /// Nothing names a coordinator.
    #[error(
        "which coordinator? Give --remote HOST:PORT, set RELUX_REMOTE or `[fleet] remote`, or use \
         `relux login`"
    )]
    NoAddress,
    /// The user is logged in to all of these, and has named none.
    #[error("you are logged in to {}; say which with --remote HOST:PORT", .0.join(" and "))]
    SeveralAddresses(Vec<String>),
    /// There is no token for this address.
    #[error("no token for {0}: use `relux login {0}`, or set RELUX_TOKEN")]
    NoToken(String),
    /// The file or variable of this name holds something other than a token.
    #[error("{0}")]
    BadToken(String, #[source] TokenError),
    /// This token file cannot be read.
    #[error("cannot read the token in {}", .0.display())]
    UnreadableToken(PathBuf, #[source] TextError),
    /// This file of logins cannot be read.
    #[error("cannot read {}", .0.display())]
    UnreadableLogins(PathBuf, #[source] TextError),
    /// This file of logins is not in our format. The parser's own message would quote a line,
    /// token and all.
    #[error("{} is damaged, or from a later relux; remove it and log in again", .0.display())]
    DamagedLogins(PathBuf),
    /// The user has no folder for settings.
    #[error("cannot tell where to keep the token: set HOME")]
    NoHome,
    /// The file of logins cannot be written.
    #[error("cannot keep the token")]
    Unsaved(#[source] Box<dyn std::error::Error + Send + Sync>),
}

type Result<T> = std::result::Result<T, CredentialsError>;

/// The tokens that `relux login` has kept, by address.
#[derive(Serialize, Deserialize)]
pub struct Logins {
    version: u32,
    tokens: BTreeMap<String, String>,
}

impl Logins {
    fn file() -> Option<PathBuf> {
        Some(user_folders::config()?.join("logins.toml"))
    }

    /// Reads the user's logins. With no file there are none.
    pub fn load() -> Result<Self> {
        let none = Self {
            version: FORMAT_VERSION,
            tokens: BTreeMap::new(),
        };
        let Some(file) = Self::file() else {
            return Ok(none);
        };
        let text = match text::read(&file) {
            Ok(text) => text,
            Err(TextError::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(none);
            }
            Err(error) => return Err(CredentialsError::UnreadableLogins(file, error)),
        };
        match toml::from_str::<Self>(&text) {
            Ok(logins) if logins.version == FORMAT_VERSION => Ok(logins),
            _ => Err(CredentialsError::DamagedLogins(file)),
        }
    }

    /// Adds a token, and returns the file that it went into.
    pub fn save(&mut self, address: &str, token: &Token) -> Result<PathBuf> {
        let file = Self::file().ok_or(CredentialsError::NoHome)?;
        self.tokens.insert(address.to_owned(), token.to_string());
        let text =
            toml::to_string(self).map_err(|error| CredentialsError::Unsaved(error.into()))?;
        write_private(&file, text.as_bytes())
            .map_err(|error| CredentialsError::Unsaved(error.into()))?;
        Ok(file)
    }
}

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn parse_token(text: &str, origin: impl ToString) -> Result<Token> {
    text.parse()
        .map_err(|error| CredentialsError::BadToken(origin.to_string(), error))
}

/// The token in `file`, or else in `RELUX_TOKEN`.
pub fn given_token(file: Option<&Path>) -> Result<Option<Token>> {
    if let Some(file) = file {
        let text = text::read_argument(file)
            .map_err(|error| CredentialsError::UnreadableToken(file.to_owned(), error))?;
        return parse_token(&text, file.display()).map(Some);
    }
    variable("RELUX_TOKEN")
        .map(|text| parse_token(&text, "RELUX_TOKEN"))
        .transpose()
}

/// The coordinator's address: `given`, or `RELUX_REMOTE`, or the manifest's, or the only login.
pub fn address(given: Option<&str>, manifest: &Manifest) -> Result<String> {
    let named = given
        .map(str::to_owned)
        .or_else(|| variable("RELUX_REMOTE"))
        .or_else(|| manifest.fleet.remote.clone());
    if let Some(address) = named {
        return Ok(with_default_port(&address));
    }
    let mut addresses = Vec::from_iter(Logins::load()?.tokens.into_keys());
    if addresses.len() > 1 {
        return Err(CredentialsError::SeveralAddresses(addresses));
    }
    addresses.pop().ok_or(CredentialsError::NoAddress)
}

/// As [`given_token`], or else the token that `relux login` has kept for `address`.
pub fn token_for(address: &str, file: Option<&Path>) -> Result<Option<Token>> {
    if let Some(given) = given_token(file)? {
        return Ok(Some(given));
    }
    let kept = Logins::load()?.tokens.remove(address);
    kept.map(|text| parse_token(&text, format!("the login for {address}")))
        .transpose()
}

/// The coordinator's address, and the token for it.
pub fn find(
    given: Option<&str>,
    token_file: Option<&Path>,
    manifest: &Manifest,
) -> Result<(String, Token)> {
    let address = address(given, manifest)?;
    match token_for(&address, token_file)? {
        Some(token) => Ok((address, token)),
        None => Err(CredentialsError::NoToken(address)),
    }
}
