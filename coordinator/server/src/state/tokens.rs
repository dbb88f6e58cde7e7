//! Tokens. Only a hash of each secret is kept, so the token files can be handed out and removed.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use relux_files::write_private;
use relux_model::Digest;
use relux_wire::net::{Role, Secret, Token};
use relux_wire::request::Grant;
use rusqlite::params;

use super::{State, wall_clock};

/// Each is compared at every handshake.
const MAX_TOKENS: usize = 10_000;

const LONGEST_LIFETIME: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

const FIRST_ROLES: [Role; 3] = [Role::Agent, Role::Client, Role::Admin];

/// No other token's name has a slash.
const CREW_PREFIX: &str = "run/";

/// For a large suite to be sent on a slow link. Once its run is submitted, a crew's token lasts as long as that.
const CREW_LIFETIME: Duration = Duration::from_secs(3600);

/// It has the owner in it, so that nobody can take a crew over by submitting a run with the same id.
pub(crate) fn crew_name(owner: &str, run_id: &str) -> String {
    format!("{CREW_PREFIX}{owner}/{run_id}")
}

pub(crate) fn crew_of(grant: &Grant) -> Option<&str> {
    grant.name.starts_with(CREW_PREFIX).then_some(&grant.name)
}

fn has_expired(grant: &Grant) -> bool {
    grant
        .expires
        .is_some_and(|expires| expires <= wall_clock().as_secs())
}

impl State {
    pub fn token_file(&self, role: Role) -> PathBuf {
        self.folder.join(format!("{}.token", role.name()))
    }

    /// One for each role at first start. Later only an admin's, if none is left, so that nobody is locked out.
    pub(super) fn create_missing_tokens(&self) -> Result<()> {
        let grants = self.grants()?;
        if grants
            .iter()
            .any(|grant| grant.role == Role::Admin && !has_expired(grant))
        {
            return Ok(());
        }
        let roles = if self.has_had_runs()? || !grants.is_empty() {
            &[Role::Admin][..]
        } else {
            &FIRST_ROLES
        };
        let tokens = roles
            .iter()
            .map(|&role| Ok((role, self.new_token()?)))
            .collect::<Result<Vec<_>>>()?;
        // The files come first, so that a start which was cut short begins again.
        tokens.iter().try_for_each(|(role, token)| {
            write_private(&self.token_file(*role), format!("{token}\n").as_bytes())
        })?;
        let mut database = self.database();
        let change = database.transaction()?;
        for (role, token) in tokens {
            let values = params![role.name(), token.secret.hash().0, wall_clock().as_secs()];
            change.execute(
                "INSERT OR REPLACE INTO tokens VALUES (?1, ?1, ?2, ?3, NULL)",
                values,
            )?;
        }
        Ok(change.commit()?)
    }

    fn new_token(&self) -> Result<Token> {
        Ok(Token {
            fingerprint: self.identity.fingerprint(),
            secret: Secret::generate()?,
        })
    }

    fn hashed_grants(&self) -> Result<Vec<(Digest, Grant)>> {
        let database = self.database();
        let mut query = database.prepare_cached(
            "SELECT hash, name, role, created, expires FROM tokens ORDER BY name",
        )?;
        let read = |row: &rusqlite::Row<'_>| {
            let role: String = row.get(2)?;
            let role = Role::ALL
                .into_iter()
                .find(|it| it.name() == role)
                .context("a token has an unknown role")?;
            Ok((
                Digest(row.get(0)?),
                Grant {
                    name: row.get(1)?,
                    role,
                    created: row.get(3)?,
                    expires: row.get(4)?,
                },
            ))
        };
        query.query_and_then([], read)?.collect()
    }

    pub(crate) fn grants(&self) -> Result<Vec<Grant>> {
        Ok(self
            .hashed_grants()?
            .into_iter()
            .map(|(_, grant)| grant)
            .collect())
    }

    /// What the secret with this hash allows.
    pub(crate) fn identify(&self, hash: &Digest) -> Result<Option<Grant>> {
        let found = self
            .hashed_grants()?
            .into_iter()
            .find(|(known, _)| known.matches(hash));
        Ok(found
            .map(|(_, grant)| grant)
            .filter(|grant| !has_expired(grant)))
    }

    /// The same, if that covers the role `wanted`.
    pub(crate) fn admit(&self, hash: &Digest, wanted: Role) -> Result<Grant> {
        let Some((_, grant)) = self
            .hashed_grants()?
            .into_iter()
            .find(|(known, _)| known.matches(hash))
        else {
            bail!(
                "it has been revoked, or is not one of that coordinator's, or was for a run that is over. {}",
                where_to_get(wanted)
            );
        };
        ensure!(
            !has_expired(&grant),
            "it has expired. {}",
            where_to_get(wanted)
        );
        let (held, name) = (grant.role.name(), wanted.name());
        ensure!(
            grant.role.may_act_as(wanted),
            "its role is `{held}`, and this needs `{name}`. {}",
            where_to_get(wanted)
        );
        Ok(grant)
    }

    pub(crate) fn create_token(
        &self,
        name: &str,
        role: Role,
        lifetime: Option<Duration>,
    ) -> Result<Token> {
        let is_plain = |c: char| c.is_alphanumeric() || "._-@".contains(c);
        let is_name = (1..=64).contains(&name.chars().count()) && name.chars().all(is_plain);
        ensure!(
            is_name,
            "a token's name is 1 to 64 letters, digits and `._-@`"
        );
        self.add_token(name, role, lifetime)
    }

    pub(crate) fn create_crew_token(&self, owner: &str, run_id: &str) -> Result<Token> {
        ensure!(
            self.find_run(run_id)?.is_none(),
            "run `{run_id}` has been submitted already"
        );
        let unused = "DELETE FROM tokens WHERE instr(name, ?) = 1 AND expires <= ?";
        self.database()
            .execute(unused, params![CREW_PREFIX, wall_clock().as_secs()])?;
        self.add_token(&crew_name(owner, run_id), Role::Agent, Some(CREW_LIFETIME))
    }

    fn add_token(&self, name: &str, role: Role, lifetime: Option<Duration>) -> Result<Token> {
        ensure!(
            self.grants()?.len() < MAX_TOKENS,
            "there are {MAX_TOKENS} tokens already; revoke some"
        );
        let (token, now) = (self.new_token()?, wall_clock());
        let expires = lifetime.map(|lifetime| (now + lifetime.min(LONGEST_LIFETIME)).as_secs() + 1);
        let values = params![
            name,
            role.name(),
            token.secret.hash().0,
            now.as_secs(),
            expires
        ];
        let added = self.database().execute(
            "INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?, ?)",
            values,
        )?;
        ensure!(
            added == 1,
            "there is a token called `{name}` already; revoke it first, or choose another name"
        );
        Ok(token)
    }

    pub(crate) fn revoke_token(&self, name: &str) -> Result<()> {
        let removed = self
            .database()
            .execute("DELETE FROM tokens WHERE name = ?", [name])?;
        ensure!(
            removed == 1,
            "there is no token called `{name}`; `relux fleet token list` shows them"
        );
        Ok(())
    }
}

fn where_to_get(role: Role) -> String {
    format!(
        "Use `{}.token` from the coordinator's state folder, or one from `relux fleet token create`",
        role.name()
    )
}
