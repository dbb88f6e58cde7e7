//! What the command line says about an area. Agents are sent it too.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// A part of `-setvars` is not `NAME=VALUE`.
#[derive(Debug, thiserror::Error)]
#[error("-setvars takes A=1,B=2, not `{0}`")]
pub struct SetvarsError(String);

/// The part of a command line that decides how an area's configs are read.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Invocation {
    /// The value of `-target` or `-reqtarg`.
    pub target: Option<String>,
    /// The value of `-runname`.
    pub run: Option<String>,
    /// The names and values of `-setvars`.
    pub variables: Vec<(String, String)>,
    /// Every flag with its value, for `args:get-arg`.
    pub flags: BTreeMap<String, String>,
    /// It is set on an agent, and only there.
    pub(crate) relocation: Option<Relocation>,
}

/// Where jobs' folders go on an agent, inside its copy of the area. It is sent as a pair.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "[PathBuf; 2]", into = "[PathBuf; 2]")]
pub(crate) struct Relocation {
    pub link_tree: PathBuf,
    pub disk: PathBuf,
}

impl From<[PathBuf; 2]> for Relocation {
    fn from([link_tree, disk]: [PathBuf; 2]) -> Self {
        Self { link_tree, disk }
    }
}

impl From<Relocation> for [PathBuf; 2] {
    fn from(relocation: Relocation) -> Self {
        [relocation.link_tree, relocation.disk]
    }
}

impl Invocation {
    /// Takes the variables from the `-setvars` among `flags`.
    pub fn new(
        target: Option<&str>,
        run: Option<&str>,
        flags: BTreeMap<String, String>,
    ) -> Result<Self, SetvarsError> {
        let variables = match flags.get("-setvars") {
            Some(list) => list.split(',').map(assignment).collect::<Result<_, _>>()?,
            None => Vec::new(),
        };
        Ok(Self {
            target: target.map(str::to_owned),
            run: run.map(str::to_owned),
            variables,
            flags,
            relocation: None,
        })
    }
}

fn assignment(text: &str) -> Result<(String, String), SetvarsError> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err(SetvarsError(text.to_owned())),
    }
}
