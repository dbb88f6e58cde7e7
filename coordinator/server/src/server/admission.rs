//! Admits a peer by its token, and serves it for as long as that token holds.

use std::sync::Arc;
use std::time::Duration;

use relux_model::Digest;
use relux_wire::net::{Incoming, Link, Role, Secret, Stream};
use relux_wire::request::Grant;
use tokio::task::block_in_place;
use tokio::time::timeout;
use tracing::Instrument;

use super::{Shared, agent, client};
use crate::state::{StateError, pool_of};
use crate::util::wall_clock;

/// How often the token of a pool is checked. The scheduler shuts a pool's agents down; this catches
/// the agent that was admitted just as its run ended.
const POOL_CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// A token that a peer has shown, and that held then.
struct Credentials {
    secret_hash: Digest,
    /// The role that the peer asked for, which may be less than its token allows.
    role: Role,
    grant: Grant,
}

/// Takes a new connection from its handshake to its end.
pub(super) async fn serve_peer(incoming: Incoming, shared: Arc<Shared>) {
    let peer = incoming.address;
    let check = |secret: &Secret, role| {
        let secret_hash = secret.hash();
        let admitted = block_in_place(|| shared.state.admit(&secret_hash, role));
        Ok(Credentials {
            secret_hash,
            role,
            grant: admitted.map_err(|refusal| refusal.to_string())?,
        })
    };

    match incoming.admit(check).await {
        Ok(admitted) => {
            let credentials = admitted.grant;
            let role = credentials.role.name();
            let span = tracing::debug_span!("link", %peer, role, token = credentials.grant.name);
            serve_link(&shared, &admitted.link, admitted.control, &credentials)
                .instrument(span)
                .await;
        }
        Err(error) if error.is_refusal() => {
            tracing::warn!(%peer, %error, "turned a peer away");
        }
        // Mostly attempts that lost the race to another of the same peer's, and probes of the TCP
        // port.
        Err(error) => tracing::debug!(%peer, %error, "no handshake"),
    }
}

async fn serve_link(shared: &Arc<Shared>, link: &Link, control: Stream, credentials: &Credentials) {
    let grant = &credentials.grant;
    let serve = async {
        match credentials.role {
            Role::Agent => closing_reason(agent::serve(shared, link, control, grant).await),
            Role::Client | Role::Admin | Role::Viewer => {
                closing_reason(client::serve(shared, link, grant).await)
            }
        }
    };
    // This only closes the link. `serve` then ends by itself, and clears up after the peer.
    let enforce_token = async {
        let why = token_lapsed(shared, credentials).await;
        link.close(&format!("the token no longer holds: {why}"))
            .await;
        std::future::pending().await
    };

    let reason = tokio::select! {
        reason = serve => reason,
        never = enforce_token => never,
    };
    link.close(&reason).await;
}

/// What the peer is told when its link is closed: nothing, if all went well.
fn closing_reason(ending: Result<(), impl std::fmt::Display>) -> String {
    match ending {
        Ok(()) => String::new(),
        Err(error) => error.to_string(),
    }
}

/// Resolves, with the reason, once the token no longer holds.
async fn token_lapsed(shared: &Shared, credentials: &Credentials) -> StateError {
    let secret_hash = credentials.secret_hash;
    let role = credentials.role;
    let mut revocations = shared.token_revoked.subscribe();
    loop {
        let checked = shared.use_state(move |state| state.admit(&secret_hash, role));
        let grant = match checked.await {
            Ok(grant) => grant,
            Err(why) => return why,
        };
        // Whichever comes first, it is time to check again.
        let _ = timeout(
            time_to_next_check(&grant, wall_clock()),
            revocations.changed(),
        )
        .await;
    }
}

/// How long a token can be trusted from `now` on, unless some token is revoked.
fn time_to_next_check(grant: &Grant, now: Duration) -> Duration {
    if pool_of(grant).is_some() {
        return POOL_CHECK_INTERVAL;
    }
    match grant.expires {
        Some(expires) => Duration::from_secs(expires).saturating_sub(now),
        None => Duration::MAX,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::grant;

    #[test]
    fn a_token_is_checked_again_when_it_expires_and_a_pools_all_the_time() {
        let now = Duration::from_secs(100);
        let mut client = grant("ci", Role::Client);
        assert_eq!(time_to_next_check(&client, now), Duration::MAX);
        client.expires = Some(130);
        assert_eq!(time_to_next_check(&client, now), Duration::from_secs(30));

        let pool = grant("run/ci/r1", Role::Agent);
        assert_eq!(time_to_next_check(&pool, now), POOL_CHECK_INTERVAL);
    }
}
