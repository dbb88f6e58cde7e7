//! Who may do what.

use relux_wire::net::Role;
use relux_wire::request::{Grant, RunListing};

/// What a token may be allowed to do with a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Right {
    /// To read its events, logs and terminals.
    Look,
    /// To stop it, and to type into its tests.
    Act,
}

/// Why a token may not do what it asked.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Forbidden {
    #[error(
        "that needs an admin's token, such as `admin.token` from the coordinator's state folder; \
         --token-file gives it"
    )]
    NotAdmin,
    #[error("run `{id}` belongs to the token `{owner}`; use that one, or an admin's")]
    NotOwner { id: String, owner: String },
}

/// Whether a token has a right to the runs of `owner`.
///
/// Logs hold the values of a run's variables, so a client is kept to its own runs.
pub(super) fn may(grant: &Grant, right: Right, owner: &str) -> bool {
    match grant.role {
        Role::Admin => true,
        Role::Client => grant.name == owner,
        Role::Viewer => right == Right::Look,
        Role::Agent => false,
    }
}

pub(super) fn check_right(grant: &Grant, right: Right, run: &RunListing) -> Result<(), Forbidden> {
    if may(grant, right, &run.owner) {
        return Ok(());
    }
    Err(Forbidden::NotOwner {
        id: run.id.clone(),
        owner: run.owner.clone(),
    })
}

pub(super) fn require_admin(grant: &Grant) -> Result<(), Forbidden> {
    if grant.role == Role::Admin {
        return Ok(());
    }
    Err(Forbidden::NotAdmin)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::grant;

    fn rights(name: &str, role: Role) -> Vec<Right> {
        [Right::Look, Right::Act]
            .into_iter()
            .filter(|&right| may(&grant(name, role), right, "owner"))
            .collect()
    }

    #[test]
    fn a_client_has_rights_only_to_its_own_runs_and_an_admin_to_all() {
        assert_eq!(rights("owner", Role::Client), [Right::Look, Right::Act]);
        assert_eq!(rights("another", Role::Client), []);
        assert_eq!(rights("another", Role::Admin), [Right::Look, Right::Act]);
    }

    #[test]
    fn the_owners_name_gives_a_viewer_or_an_agent_nothing_more() {
        assert_eq!(rights("another", Role::Viewer), [Right::Look]);
        assert_eq!(rights("owner", Role::Viewer), [Right::Look]);
        assert_eq!(rights("owner", Role::Agent), []);
    }

    #[test]
    fn an_admin_is_known_by_role_and_not_by_name() {
        assert_eq!(require_admin(&grant("anyone", Role::Admin)), Ok(()));
        for role in [Role::Agent, Role::Client, Role::Viewer] {
            assert_eq!(
                require_admin(&grant("admin", role)),
                Err(Forbidden::NotAdmin)
            );
        }
    }
}
