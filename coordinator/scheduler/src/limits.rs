//! Fleet-wide limits. A slot holds draws while its test runs, and those that stay for as long as it is warm.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use relux_model::plan::ResourceClaim;

#[derive(Default)]
pub(super) struct Limits {
    usage: BTreeMap<String, Usage>,
    /// What lost agents held, each until they have had time to notice and to clean up.
    quarantine: VecDeque<(Duration, Vec<ResourceClaim>)>,
    /// After a restart nobody knows what is alive, until every agent has come back or has ended it.
    pub frozen_until: Option<Duration>,
}

#[derive(Default)]
struct Usage {
    taken: u64,
    /// How many holders believe in each limit. Runs may disagree, and then the lowest holds.
    limits: BTreeMap<u32, usize>,
}

impl Limits {
    /// Whether a slot that holds `held` may take `wanted` too.
    pub fn admit(&self, wanted: &[ResourceClaim], held: &[ResourceClaim]) -> bool {
        wanted.iter().all(|draw| {
            if self.frozen_until.is_some() {
                return false;
            }
            let Some(usage) = self.usage.get(&draw.name) else {
                return true;
            };
            let own = held
                .iter()
                .find(|it| it.name == draw.name)
                .map_or(0, |it| it.amount);
            let limit = usage
                .limits
                .keys()
                .next()
                .map_or(draw.limit, |&lowest| lowest.min(draw.limit));
            usage.taken + u64::from(draw.amount.saturating_sub(own)) <= u64::from(limit)
        })
    }

    /// What a slot holds already counts towards what it wants: it ends the one before it starts the other.
    pub fn take(&mut self, wanted: &[ResourceClaim], held: &mut Vec<ResourceClaim>) {
        for draw in wanted {
            let own = held
                .iter()
                .find(|it| it.name == draw.name)
                .map_or(0, |it| it.amount);
            self.release(held, |it| it.name != draw.name);
            let (usage, amount) = (
                self.usage.entry(draw.name.clone()).or_default(),
                draw.amount.max(own),
            );
            usage.taken += u64::from(amount);
            *usage.limits.entry(draw.limit).or_default() += 1;
            held.push(ResourceClaim {
                amount,
                ..draw.clone()
            });
        }
    }

    pub fn quarantine(&mut self, held: Vec<ResourceClaim>, until: Duration) {
        self.quarantine
            .extend((!held.is_empty()).then_some((until, held)));
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.quarantine
            .front()
            .map(|(until, _)| *until)
            .into_iter()
            .chain(self.frozen_until)
            .min()
    }

    pub fn expire(&mut self, now: Duration) {
        self.frozen_until.take_if(|until| *until <= now);
        while let Some((_, mut held)) = self.quarantine.pop_front_if(|(until, _)| *until <= now) {
            self.release(&mut held, |_| false);
        }
    }

    /// Gives back all of `held` but what `keeps` picks.
    pub fn release(
        &mut self,
        held: &mut Vec<ResourceClaim>,
        keeps: impl Fn(&ResourceClaim) -> bool,
    ) {
        for draw in held.extract_if(.., |draw| !keeps(draw)) {
            let Some(usage) = self.usage.get_mut(&draw.name) else {
                continue;
            };
            usage.taken -= u64::from(draw.amount);
            usage
                .limits
                .entry(draw.limit)
                .and_modify(|holders| *holders -= 1);
            usage.limits.retain(|_, holders| *holders > 0);
            if usage.limits.is_empty() {
                self.usage.remove(&draw.name);
            }
        }
    }
}
