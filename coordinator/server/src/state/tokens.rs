//! Tokens. Only a hash of each secret is kept, so the token files can be handed out and removed.

use std::path::PathBuf;
use std::time::Duration;

use relux_files::write_private;
use relux_model::Digest;
use relux_wire::net::{Role, Secret, Token};
use relux_wire::request::Grant;
use rusqlite::{Row, params};

use super::{State, StateError};
use crate::util::wall_clock;

/// The most tokens that there may be. Each is compared at every handshake.
const MAX_TOKENS: usize = 10_000;

/// A longer lifetime is cut to this, so that its end fits the database.
const LONGEST_LIFETIME: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

/// The roles that get a token at the first start.
const FIRST_ROLES: [Role; 3] = [Role::Agent, Role::Client, Role::Admin];

/// What the name of a pool's token begins with. No other token's name has a slash.
const POOL_PREFIX: &str = "run/";

/// How long a pool's token waits for its run: enough for a large suite to be sent on a slow link.
/// Once the run is submitted, the token lasts as long as the run.
const POOL_TOKEN_LIFETIME: Duration = Duration::from_secs(3600);

/// Why a token does not hold, or cannot be created or revoked.
#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    /// No token has that secret.
    #[error(
        "it has been revoked, or is not one of that coordinator's, or was for a run that is \
         over. {}",
        where_to_get(*wanted)
    )]
    Unknown {
        /// The role that the peer asked for.
        wanted: Role,
    },
    /// The token's lifetime is over.
    #[error("it has expired. {}", where_to_get(*wanted))]
    Expired {
        /// The role that the peer asked for.
        wanted: Role,
    },
    /// The token does not cover the role that the peer asked for.
    #[error(
        "its role is `{}`, and this needs `{}`. {}",
        held.name(),
        wanted.name(),
        where_to_get(*wanted)
    )]
    WrongRole {
        /// The token's role.
        held: Role,
        /// The role that the peer asked for.
        wanted: Role,
    },
    /// The name for a new token is empty, too long, or has other characters than it may.
    #[error("a token's name is 1 to 64 letters, digits and `._-@`")]
    BadName,
    /// A token of this name exists.
    #[error("there is a token called `{0}` already; revoke it first, or choose another name")]
    NameTaken(String),
    /// No token has this name.
    #[error("there is no token called `{0}`; `relux fleet token list` shows them")]
    NoSuchName(String),
    /// The limit on the number of tokens is reached.
    #[error("there are {MAX_TOKENS} tokens already; revoke some")]
    TooMany,
    /// It is too late for the run with this id to get a token for its pool.
    #[error("run `{0}` has been submitted already")]
    RunSubmitted(String),
    /// The database has a role that this release does not know.
    #[error("a token has an unknown role")]
    UnknownRole,
}

fn where_to_get(role: Role) -> String {
    format!(
        "Use `{}.token` from the coordinator's state folder, or one from \
         `relux fleet token create`",
        role.name()
    )
}

/// The name of the pool of agents that are launched for one run, and of the token that they hold.
///
/// It has the owner in it, so that nobody can take a pool over by submitting a run with the same
/// id.
pub(crate) fn pool_name(owner: &str, run_id: &str) -> String {
    format!("{POOL_PREFIX}{owner}/{run_id}")
}

/// The name of the pool that a token is for, if it is for one.
pub(crate) fn pool_of(grant: &Grant) -> Option<&str> {
    grant.name.starts_with(POOL_PREFIX).then_some(&grant.name)
}

fn has_expired(grant: &Grant) -> bool {
    grant
        .expires
        .is_some_and(|expires| expires <= wall_clock().as_secs())
}

fn is_token_name(name: &str) -> bool {
    let is_plain = |letter: char| letter.is_alphanumeric() || "._-@".contains(letter);
    (1..=64).contains(&name.chars().count()) && name.chars().all(is_plain)
}

/// A token's row in the database.
struct StoredToken {
    secret_hash: Digest,
    grant: Grant,
}

impl StoredToken {
    fn read(row: &Row<'_>) -> Result<Self, StateError> {
        let role_name: String = row.get(2)?;
        let role = Role::ALL
            .into_iter()
            .find(|role| role.name() == role_name)
            .ok_or(TokenError::UnknownRole)?;
        Ok(Self {
            secret_hash: Digest(row.get(0)?),
            grant: Grant {
                name: row.get(1)?,
                role,
                created: row.get(3)?,
                expires: row.get(4)?,
            },
        })
    }
}

impl State {
    /// The file to which the first token of this role was written.
    pub fn token_file(&self, role: Role) -> PathBuf {
        self.folder.join(format!("{}.token", role.name()))
    }

    /// Creates a token for each role at the first start. Later it creates only an admin's, if none
    /// is left, so that nobody is locked out.
    pub(super) fn create_missing_tokens(&self) -> Result<(), StateError> {
        let grants = self.list_grants()?;
        let has_admin = grants
            .iter()
            .any(|grant| grant.role == Role::Admin && !has_expired(grant));
        if has_admin {
            return Ok(());
        }
        let is_first_start = grants.is_empty() && !self.has_had_runs()?;
        let roles: &[Role] = if is_first_start {
            &FIRST_ROLES
        } else {
            &[Role::Admin]
        };

        // The files are written before the commit, so that a start which is cut short begins again.
        let mut database = self.database();
        let transaction = database.transaction()?;
        for &role in roles {
            let token = self.generate_token()?;
            write_private(&self.token_file(role), format!("{token}\n").as_bytes())?;
            transaction.execute(
                "INSERT OR REPLACE INTO tokens VALUES (?1, ?1, ?2, ?3, NULL)",
                params![role.name(), token.secret.hash().0, wall_clock().as_secs()],
            )?;
        }
        Ok(transaction.commit()?)
    }

    fn generate_token(&self) -> Result<Token, StateError> {
        Ok(Token {
            fingerprint: self.identity.fingerprint(),
            secret: Secret::generate().map_err(StateError::Generate)?,
        })
    }

    fn stored_tokens(&self) -> Result<Vec<StoredToken>, StateError> {
        let database = self.database();
        let mut query = database.prepare_cached(
            "SELECT hash, name, role, created, expires FROM tokens ORDER BY name",
        )?;
        query.query_and_then([], StoredToken::read)?.collect()
    }

    /// What each token allows, sorted by name.
    pub(crate) fn list_grants(&self) -> Result<Vec<Grant>, StateError> {
        let tokens = self.stored_tokens()?;
        Ok(tokens.into_iter().map(|token| token.grant).collect())
    }

    /// Finds a token, even an expired one. Hashes are compared here and not in SQL, so that the
    /// comparison takes constant time.
    fn find_grant(&self, secret_hash: &Digest) -> Result<Option<Grant>, StateError> {
        let mut tokens = self.stored_tokens()?.into_iter();
        let found = tokens.find(|token| token.secret_hash.matches(secret_hash));
        Ok(found.map(|token| token.grant))
    }

    /// What the secret with this hash allows, if it belongs to a token that still holds.
    pub(crate) fn identify(&self, secret_hash: &Digest) -> Result<Option<Grant>, StateError> {
        let grant = self.find_grant(secret_hash)?;
        Ok(grant.filter(|grant| !has_expired(grant)))
    }

    /// What the secret with this hash allows, or why it does not cover the role `wanted`.
    pub(crate) fn admit(&self, secret_hash: &Digest, wanted: Role) -> Result<Grant, StateError> {
        let grant = self
            .find_grant(secret_hash)?
            .ok_or(TokenError::Unknown { wanted })?;
        if has_expired(&grant) {
            return Err(TokenError::Expired { wanted }.into());
        }
        if !grant.role.may_act_as(wanted) {
            let held = grant.role;
            return Err(TokenError::WrongRole { held, wanted }.into());
        }
        Ok(grant)
    }

    /// Creates a token with a name that an admin has chosen.
    pub(crate) fn issue_token(
        &self,
        name: &str,
        role: Role,
        lifetime: Option<Duration>,
    ) -> Result<Token, StateError> {
        if !is_token_name(name) {
            return Err(TokenError::BadName.into());
        }
        self.add_token(name, role, lifetime)
    }

    /// Creates the token for the pool of a run that is about to be submitted.
    pub(crate) fn issue_pool_token(&self, owner: &str, run_id: &str) -> Result<Token, StateError> {
        if self.run_by_id(run_id)?.is_some() {
            return Err(TokenError::RunSubmitted(run_id.to_owned()).into());
        }
        // These were for runs that never came.
        self.database().execute(
            "DELETE FROM tokens WHERE instr(name, ?) = 1 AND expires <= ?",
            params![POOL_PREFIX, wall_clock().as_secs()],
        )?;
        let name = pool_name(owner, run_id);
        self.add_token(&name, Role::Agent, Some(POOL_TOKEN_LIFETIME))
    }

    fn add_token(
        &self,
        name: &str,
        role: Role,
        lifetime: Option<Duration>,
    ) -> Result<Token, StateError> {
        if self.stored_tokens()?.len() >= MAX_TOKENS {
            return Err(TokenError::TooMany.into());
        }

        let token = self.generate_token()?;
        let now = wall_clock();
        // Rounded up, so that a token lasts at least as long as was asked.
        let expires = lifetime.map(|lifetime| (now + lifetime.min(LONGEST_LIFETIME)).as_secs() + 1);
        let secret_hash = token.secret.hash();
        let added = self.database().execute(
            "INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?, ?)",
            params![name, role.name(), secret_hash.0, now.as_secs(), expires],
        )?;
        if added == 0 {
            return Err(TokenError::NameTaken(name.to_owned()).into());
        }
        Ok(token)
    }

    /// Removes a token. The links that use it are the caller's to close.
    pub(crate) fn delete_token(&self, name: &str) -> Result<(), StateError> {
        let removed = self
            .database()
            .execute("DELETE FROM tokens WHERE name = ?", [name])?;
        if removed == 0 {
            return Err(TokenError::NoSuchName(name.to_owned()).into());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{new_run, run_finished, state};
    use crate::state::Durability;

    fn names(state: &State) -> Vec<String> {
        let grants = state.list_grants().unwrap();
        grants.into_iter().map(|grant| grant.name).collect()
    }

    #[track_caller]
    fn refusal<T>(result: Result<T, StateError>) -> TokenError {
        match result {
            Err(StateError::Token(error)) => error,
            Err(other) => panic!("{other}"),
            Ok(_) => panic!("it was not refused"),
        }
    }

    fn hash_in_file(state: &State, role: Role) -> Digest {
        let text = std::fs::read_to_string(state.token_file(role)).unwrap();
        text.parse::<Token>().unwrap().secret.hash()
    }

    #[test]
    fn a_first_token_opens_its_own_role_only() {
        let (state, _folder) = state();
        assert_eq!(names(&state), ["admin", "agent", "client"]);

        let hash = hash_in_file(&state, Role::Agent);
        assert_eq!(state.admit(&hash, Role::Agent).unwrap().name, "agent");
        let message = refusal(state.admit(&hash, Role::Client)).to_string();
        assert!(
            message.starts_with("its role is `agent`, and this needs `client`. Use `client.token`"),
            "{message}"
        );
    }

    #[test]
    fn a_restart_replaces_a_revoked_admin_token_and_no_other() {
        let (state, folder) = state();
        let old = hash_in_file(&state, Role::Admin);
        state.delete_token("admin").unwrap();
        state.delete_token("client").unwrap();
        drop(state);

        let state = State::open(folder.path(), Durability::ThrowAway).unwrap();
        assert_eq!(names(&state), ["admin", "agent"]);
        let new = hash_in_file(&state, Role::Admin);
        assert_eq!(state.admit(&new, Role::Admin).unwrap().name, "admin");
        let error = refusal(state.admit(&old, Role::Admin));
        assert!(matches!(error, TokenError::Unknown { .. }));
    }

    #[test]
    fn an_expired_token_opens_nothing() {
        let (state, _folder) = state();
        let token = state.issue_token("ci", Role::Client, Some(Duration::MAX));
        let hash = token.unwrap().secret.hash();
        assert_eq!(state.identify(&hash).unwrap().unwrap().name, "ci");

        let expire = "UPDATE tokens SET expires = 1 WHERE name = 'ci'";
        state.database().execute(expire, []).unwrap();
        assert_eq!(state.identify(&hash).unwrap(), None);
        let error = refusal(state.admit(&hash, Role::Client));
        assert!(matches!(error, TokenError::Expired { .. }));
    }

    #[test]
    fn a_name_must_be_plain_and_new() {
        let (state, _folder) = state();
        for name in ["", "run/owner/r1", "a b", &"x".repeat(65)] {
            let error = refusal(state.issue_token(name, Role::Agent, None));
            assert!(matches!(error, TokenError::BadName), "{name}");
        }
        let error = refusal(state.issue_token("admin", Role::Viewer, None));
        assert!(matches!(error, TokenError::NameTaken(_)));
        let error = refusal(state.delete_token("nobody"));
        assert!(matches!(error, TokenError::NoSuchName(_)));
    }

    #[test]
    fn a_pools_token_lasts_as_long_as_its_run() {
        let (state, _folder) = state();
        let hash = state.issue_pool_token("owner", "r1").unwrap().secret.hash();
        let grant = state.admit(&hash, Role::Agent).unwrap();
        assert_eq!(pool_of(&grant), Some("run/owner/r1"));
        assert!(grant.expires.is_some());

        let run = state.add_run(&new_run("r1")).unwrap();
        assert_eq!(state.admit(&hash, Role::Agent).unwrap().expires, None);
        let error = refusal(state.issue_pool_token("another", "r1"));
        assert!(matches!(error, TokenError::RunSubmitted(_)));

        state
            .append_events(&[(run, run_finished())], |_, _| None)
            .unwrap();
        assert_eq!(state.identify(&hash).unwrap(), None);
    }
}
