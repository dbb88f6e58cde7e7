//! Finds the coordinator's address and the token for it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use relux_engine::manifest::Manifest;
use relux_engine::text::{self, TextError};
use relux_files::write_private;
use relux_wire::net::{Token, with_default_port};
use serde::{Deserialize, Serialize};

/// Several times the length of a token.
pub const MAX_TOKEN: u64 = 1024;

const FORMAT_VERSION: u32 = 1;

/// The tokens that `relux login` has kept, by address.
#[derive(Serialize, Deserialize)]
pub struct Logins {
    version: u32,
    tokens: BTreeMap<String, String>,
}

impl Logins {
    fn file() -> Option<PathBuf> {
        let configured = std::env::var_os("XDG_CONFIG_HOME")
            .map(PathBuf::from)
            .filter(|path| path.is_absolute());
        Some(
            configured
                .or_else(|| Some(std::env::home_dir()?.join(".config")))?
                .join("relux/logins.toml"),
        )
    }

    pub fn load() -> Result<Self> {
        let none = Self {
            version: FORMAT_VERSION,
            tokens: BTreeMap::new(),
        };
        let Some(file) = Self::file() else {
            return Ok(none);
        };
        // The parser's own message would quote a line, token and all.
        match text::read(&file).map(|text| toml::from_str::<Self>(&text).ok()) {
            Ok(Some(logins)) if logins.version == FORMAT_VERSION => Ok(logins),
            Ok(_) => bail!(
                "{} is damaged, or from a later relux; remove it and log in again",
                file.display()
            ),
            Err(TextError::Io(error)) if error.kind() == io::ErrorKind::NotFound => Ok(none),
            Err(error) => Err(error).context(format!("cannot read {}", file.display())),
        }
    }

    /// Returns the file that the token went into.
    pub fn save(&mut self, address: &str, token: &Token) -> Result<PathBuf> {
        let file = Self::file().context("cannot tell where to keep the token: set HOME")?;
        self.tokens.insert(address.to_owned(), token.to_string());
        write_private(&file, toml::to_string(self)?.as_bytes()).context("cannot keep the token")?;
        Ok(file)
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The token in `file`, or else in `RELUX_TOKEN`.
pub fn given_token(file: Option<&Path>) -> Result<Option<Token>> {
    let Some(file) = file else {
        return variable("RELUX_TOKEN")
            .map(|text| text.parse().context("RELUX_TOKEN"))
            .transpose();
    };
    let text =
        text::read(file).with_context(|| format!("cannot read the token in {}", file.display()))?;
    Ok(Some(
        text.parse().with_context(|| file.display().to_string())?,
    ))
}

pub fn address(given: Option<&str>, manifest: &Manifest) -> Result<String> {
    let named = given
        .map(str::to_owned)
        .or_else(|| variable("RELUX_REMOTE"))
        .or_else(|| manifest.fleet.remote.clone());
    if let Some(address) = named {
        return Ok(with_default_port(&address));
    }
    match &Logins::load()?.tokens.into_keys().collect::<Vec<_>>()[..] {
        [only] => Ok(only.clone()),
        [] => bail!(
            "which coordinator? Give --remote HOST:PORT, set RELUX_REMOTE or `[fleet] remote`, or use `relux login`"
        ),
        several => bail!(
            "you are logged in to {}; say which with --remote HOST:PORT",
            several.join(" and ")
        ),
    }
}

pub fn token_for(address: &str, file: Option<&Path>) -> Result<Option<Token>> {
    match given_token(file)? {
        None => Ok(Logins::load()?
            .tokens
            .remove(address)
            .map(|kept| kept.parse())
            .transpose()?),
        given => Ok(given),
    }
}

pub fn find(
    given: Option<&str>,
    token_file: Option<&Path>,
    manifest: &Manifest,
) -> Result<(String, Token)> {
    let address = address(given, manifest)?;
    let token = token_for(&address, token_file)?;
    let token = token.with_context(|| {
        format!("no token for {address}: use `relux login {address}`, or set RELUX_TOKEN")
    })?;
    Ok((address, token))
}
