//! Fleet-wide limits, such as a number of licences.
//!
//! A slot holds a test's claims while the test runs. It holds those that `stay` for as long as it
//! is warm.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use relux_model::plan::ResourceClaim;

/// How much of each limit is taken.
#[derive(Default)]
pub(crate) struct Limits {
    usage: BTreeMap<String, Usage>,
    /// The claims of lost agents, the oldest first.
    quarantine: VecDeque<Quarantined>,
    /// Until when no claim is granted. After a restart nobody knows what is alive, until every
    /// agent has come back or has ended what it held.
    frozen_until: Option<Duration>,
}

/// The state of one limit that some slot has a claim on.
#[derive(Default)]
struct Usage {
    taken: u64,
    /// For each value of the limit, how many holders believe in it. Runs may disagree, and then the
    /// lowest value holds.
    holders_by_limit: BTreeMap<u32, usize>,
}

/// What a lost agent held. It stays taken until the agent has had time to notice and to clean up.
struct Quarantined {
    until: Duration,
    claims: Vec<ResourceClaim>,
}

fn amount_held(held: &[ResourceClaim], name: &str) -> u32 {
    let claim = held.iter().find(|claim| claim.name == name);
    claim.map_or(0, |claim| claim.amount)
}

impl Limits {
    /// Grants no claim until the given time.
    pub fn freeze(&mut self, until: Duration) {
        self.frozen_until = Some(until);
    }

    pub fn frozen_until(&self) -> Option<Duration> {
        self.frozen_until
    }

    /// Whether a slot that holds `held` may take `wanted` too.
    pub fn allow(&self, wanted: &[ResourceClaim], held: &[ResourceClaim]) -> bool {
        wanted.iter().all(|claim| self.allow_one(claim, held))
    }

    /// Whether a slot that holds `held` may take `claim` too.
    pub fn allow_one(&self, claim: &ResourceClaim, held: &[ResourceClaim]) -> bool {
        if self.frozen_until.is_some() {
            return false;
        }
        let Some(usage) = self.usage.get(&claim.name) else {
            return true;
        };

        let extra = claim.amount.saturating_sub(amount_held(held, &claim.name));
        let lowest = usage.holders_by_limit.keys().next();
        let limit = lowest.map_or(claim.limit, |&lowest| lowest.min(claim.limit));
        usage.taken + u64::from(extra) <= u64::from(limit)
    }

    /// Adds `wanted` to what a slot holds. What it holds already counts towards what it wants,
    /// since it ends the old effect before it starts the new one.
    pub fn take(&mut self, wanted: &[ResourceClaim], held: &mut Vec<ResourceClaim>) {
        for claim in wanted {
            let amount = claim.amount.max(amount_held(held, &claim.name));
            self.release_except(held, |old| old.name != claim.name);

            let usage = self.usage.entry(claim.name.clone()).or_default();
            usage.taken += u64::from(amount);
            *usage.holders_by_limit.entry(claim.limit).or_default() += 1;
            held.push(ResourceClaim {
                amount,
                ..claim.clone()
            });
        }
    }

    /// Gives back all of `held` but the claims that `keeps` picks.
    pub fn release_except(
        &mut self,
        held: &mut Vec<ResourceClaim>,
        keeps: impl Fn(&ResourceClaim) -> bool,
    ) {
        for claim in held.extract_if(.., |claim| !keeps(claim)) {
            self.release(&claim);
        }
    }

    fn release(&mut self, claim: &ResourceClaim) {
        let Some(usage) = self.usage.get_mut(&claim.name) else {
            return;
        };
        usage.taken -= u64::from(claim.amount);
        if let Some(holders) = usage.holders_by_limit.get_mut(&claim.limit) {
            *holders -= 1;
        }

        usage.holders_by_limit.retain(|_, holders| *holders > 0);
        if usage.holders_by_limit.is_empty() {
            self.usage.remove(&claim.name);
        }
    }

    /// Keeps a lost agent's claims taken until the given time.
    pub fn quarantine(&mut self, claims: Vec<ResourceClaim>, until: Duration) {
        if !claims.is_empty() {
            self.quarantine.push_back(Quarantined { until, claims });
        }
    }

    /// When [`Self::expire`] next has something to do.
    pub fn next_deadline(&self) -> Option<Duration> {
        let next_release = self.quarantine.front().map(|oldest| oldest.until);
        next_release.into_iter().chain(self.frozen_until).min()
    }

    /// Ends the freeze, and each quarantine, whose time is up.
    pub fn expire(&mut self, now: Duration) {
        if self.frozen_until.is_some_and(|until| until <= now) {
            self.frozen_until = None;
        }
        while let Some(expired) = self.quarantine.pop_front_if(|oldest| oldest.until <= now) {
            for claim in &expired.claims {
                self.release(claim);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::plans::{claim, seconds};

    /// Limits of which one slot has taken `claims`, and what that slot holds.
    fn after_taking(claims: &[ResourceClaim]) -> (Limits, Vec<ResourceClaim>) {
        let mut limits = Limits::default();
        let mut held = Vec::new();
        limits.take(claims, &mut held);
        (limits, held)
    }

    #[test]
    fn claims_add_up_to_the_limit_of_their_name() {
        let (limits, _) = after_taking(&[claim("db", 2, 3)]);
        assert!(limits.allow(&[claim("db", 1, 3), claim("gpu", 1, 1)], &[]));
        assert!(!limits.allow(&[claim("db", 2, 3), claim("gpu", 1, 1)], &[]));
    }

    #[test]
    fn the_lowest_limit_holds_while_its_holder_does() {
        let (mut limits, mut strict) = after_taking(&[claim("db", 1, 2)]);
        limits.take(&[claim("db", 1, 9)], &mut Vec::new());
        assert!(!limits.allow(&[claim("db", 1, 9)], &[]));

        limits.release_except(&mut strict, |_| false);
        assert!(limits.allow(&[claim("db", 8, 9)], &[]));
        assert!(!limits.allow(&[claim("db", 1, 1)], &[]));
    }

    #[test]
    fn what_a_slot_holds_counts_towards_what_it_wants() {
        let (mut limits, mut held) = after_taking(&[claim("db", 2, 2)]);
        assert!(limits.allow(&[claim("db", 2, 2)], &held));

        limits.take(&[claim("db", 1, 2)], &mut held);
        assert_eq!(held, [claim("db", 2, 2)]);
    }

    #[test]
    fn a_release_keeps_the_claims_that_are_picked() {
        let (mut limits, mut held) = after_taking(&[claim("db", 1, 1), claim("gpu", 1, 1)]);
        limits.release_except(&mut held, |claim| claim.name == "db");
        assert_eq!(held, [claim("db", 1, 1)]);
        assert!(!limits.allow(&[claim("db", 1, 1)], &[]));
        assert!(limits.allow(&[claim("gpu", 1, 1)], &[]));
    }

    #[test]
    fn a_quarantined_claim_stays_taken_until_its_time() {
        let wanted = [claim("db", 1, 1)];
        let (mut limits, held) = after_taking(&wanted);
        limits.quarantine(held, seconds(5));
        assert_eq!(limits.next_deadline(), Some(seconds(5)));

        limits.expire(seconds(4));
        assert!(!limits.allow(&wanted, &[]));

        limits.expire(seconds(5));
        assert!(limits.allow(&wanted, &[]));
        assert_eq!(limits.next_deadline(), None);
    }

    #[test]
    fn a_freeze_holds_back_only_tests_with_claims() {
        let mut limits = Limits::default();
        limits.freeze(seconds(5));
        assert!(limits.allow(&[], &[]));
        assert!(!limits.allow(&[claim("db", 1, 9)], &[]));

        limits.expire(seconds(5));
        assert!(limits.allow(&[claim("db", 1, 9)], &[]));
    }
}
