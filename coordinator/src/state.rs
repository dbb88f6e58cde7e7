//! The coordinator's state folder. `docs/fleet.md` lists what is in it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use relux_protocol::files::{BlobStore, Digest, claim_state_folder, remove_folder, write_private};
use relux_protocol::net::{Identity, Role, Secret, Token};
use relux_protocol::wire::RunKey;
use serde::{Deserialize, Serialize};

use crate::durations::Durations;

const FORMAT_VERSION: u32 = 1;
const KEY_FILE: &str = "key.der";
const GRANTS_FILE: &str = "tokens.toml";

#[derive(Default, Serialize, Deserialize)]
struct Grants {
    token: Vec<Grant>,
}

/// Only a hash is kept, so the token files can be handed out and removed.
#[derive(Serialize, Deserialize)]
struct Grant {
    role: Role,
    hash: String,
}

pub struct State {
    folder: PathBuf,
    pub(crate) identity: Identity,
    grants: Vec<(Digest, Role)>,
    pub(crate) blobs: BlobStore,
    _lock: File,
}

impl State {
    /// Opens the folder for this process alone. The first time, it makes the key and a token for each role.
    pub fn open(folder: &Path) -> Result<Self> {
        let lock = claim_state_folder(folder, "coordinator", FORMAT_VERSION)?;
        // The grants are written last, so a first start that was cut short begins again.
        if !folder.join(GRANTS_FILE).exists() {
            create_credentials(folder)?;
        }
        let (key, grants) = (folder.join(KEY_FILE), folder.join(GRANTS_FILE));
        let damaged =
            |file: &Path| format!("cannot read {}; restore it, or start with a new state folder", file.display());
        let identity = fs::read(&key).and_then(Identity::from_key).with_context(|| damaged(&key))?;
        let grants = read_grants(&grants).with_context(|| damaged(&grants))?;
        remove_folder(&folder.join("runs"))?;
        Ok(Self {
            folder: folder.to_owned(),
            identity,
            grants,
            blobs: BlobStore::open(&folder.join("blobs"))?,
            _lock: lock,
        })
    }

    pub fn token_file(&self, role: Role) -> PathBuf {
        token_file(&self.folder, role)
    }

    pub(crate) fn role_of(&self, secret: &Secret) -> Option<Role> {
        let hash = secret.hash();
        self.grants.iter().find(|(known, _)| known.matches(&hash)).map(|(_, role)| *role)
    }

    pub(crate) fn durations(&self, suite: &str) -> Durations {
        Durations::new(self.folder.join("durations").join(format!("{}.toml", Digest::of(suite.as_bytes()))))
    }

    /// Where a run's results wait for its client.
    pub(crate) fn run_folder(&self, run: RunKey) -> PathBuf {
        self.folder.join("runs").join(run.0.to_string())
    }
}

fn token_file(folder: &Path, role: Role) -> PathBuf {
    folder.join(format!("{}.token", role.name()))
}

fn create_credentials(folder: &Path) -> io::Result<()> {
    let key = folder.join(KEY_FILE);
    let identity = if key.exists() { Identity::from_key(fs::read(&key)?)? } else { Identity::generate()? };
    write_private(&key, identity.key())?;
    let mut grants = Grants::default();
    for role in Role::ALL {
        let token = Token { fingerprint: identity.fingerprint(), secret: Secret::generate()? };
        write_private(&token_file(folder, role), format!("{token}\n").as_bytes())?;
        grants.token.push(Grant { role, hash: token.secret.hash().to_string() });
    }
    write_private(&folder.join(GRANTS_FILE), toml::to_string(&grants).map_err(io::Error::other)?.as_bytes())
}

fn read_grants(file: &Path) -> Result<Vec<(Digest, Role)>> {
    let grants: Grants = toml::from_str(&fs::read_to_string(file)?)?;
    grants.token.into_iter().map(|grant| Ok((grant.hash.parse()?, grant.role))).collect()
}
