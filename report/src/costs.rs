//! What each effect has cost a run, so that a user can see which to keep warm, and whether that
//! works.

use std::collections::{BTreeMap, BTreeSet};

use relux_model::Digest;
use relux_model::plan::PlannedEffect;
use relux_model::verdict::EffectUse;

use crate::summary::EffectEntry;

/// The cost so far of each effect, by its name.
pub(crate) struct Costs(BTreeMap<String, Cost>);

struct Cost {
    entry: EffectEntry,
    /// The overlays that the effect was kept warm with.
    overlays: BTreeSet<Digest>,
}

impl Cost {
    /// Whether the effect was kept warm, but no two tests could share an instance.
    fn is_reuse_futile(&self) -> bool {
        self.entry.reuse && self.entry.uses > 1 && self.overlays.len() as u64 == self.entry.uses
    }
}

impl Costs {
    pub fn new(effects: &[PlannedEffect]) -> Self {
        let mut costs = BTreeMap::new();
        for effect in effects {
            let entry = EffectEntry {
                name: effect.name.clone(),
                starts: effect.starts.iter().cloned().collect(),
                reuse: effect.reuse,
                ..EffectEntry::default()
            };
            let overlays = BTreeSet::new();
            costs.insert(effect.name.clone(), Cost { entry, overlays });
        }
        Self(costs)
    }

    /// Counts the effect instances of one test.
    pub fn add(&mut self, uses: &[EffectUse]) {
        for EffectUse { name, setup, warm } in uses {
            // Only the effects of the graph are shown.
            let Some(Cost { entry, overlays }) = self.0.get_mut(name) else {
                continue;
            };
            entry.uses += 1;
            if let Some(setup) = setup {
                entry.setups += 1;
                entry.setup_ms = entry.setup_ms.saturating_add(setup.as_millis() as u64);
            }
            if let Some(warm) = warm {
                overlays.insert(warm.overlay);
            }
        }
    }

    /// A notice for each effect whose `reuse` has saved nothing.
    pub fn advice(&self) -> Vec<String> {
        let advise = |cost: &Cost| {
            format!(
                "`reuse` cannot take effect for {}: each test passes it a different overlay, or \
                 one that it inherits. Have the effect make such a value itself, and \
                 `expose var` it",
                cost.entry.name
            )
        };
        self.0
            .values()
            .filter(|cost| cost.is_reuse_futile())
            .map(advise)
            .collect()
    }

    pub fn entries(&self) -> Vec<EffectEntry> {
        self.0.values().map(|cost| cost.entry.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use relux_model::RelPath;
    use relux_model::verdict::WarmUse;

    use super::*;

    fn warm_use(overlay: &str, setup_ms: Option<u64>) -> EffectUse {
        EffectUse {
            name: "Db".to_owned(),
            setup: setup_ms.map(Duration::from_millis),
            warm: Some(WarmUse {
                log_dir: RelPath::new("warm/db").unwrap(),
                overlay: Digest::of(overlay.as_bytes()),
            }),
        }
    }

    #[test]
    fn reuse_is_called_futile_until_two_tests_share_an_overlay() {
        let mut costs = Costs::new(&[PlannedEffect {
            name: "Db".to_owned(),
            starts: Default::default(),
            reuse: true,
        }]);
        costs.add(&[warm_use("a", Some(5)), warm_use("b", Some(7))]);
        assert!(costs.advice()[0].starts_with("`reuse` cannot take effect for Db:"));

        costs.add(&[warm_use("a", None)]);
        let entry = &costs.entries()[0];
        assert_eq!([entry.uses, entry.setups, entry.setup_ms], [3, 2, 12]);
        assert!(costs.advice().is_empty());
    }
}
