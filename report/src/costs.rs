//! What each effect has cost a run, so that a user can see which to keep warm, and whether that works.

use std::collections::{BTreeMap, BTreeSet};

use relux_model::Digest;
use relux_model::plan::PlannedEffect;
use relux_model::verdict::EffectUse;

use crate::summary::EffectEntry;

/// By name: each effect's entry, and the overlays that it was kept warm with.
pub(crate) struct Costs(BTreeMap<String, (EffectEntry, BTreeSet<Digest>)>);

impl Costs {
    pub fn new(effects: &[PlannedEffect]) -> Self {
        let entry = |PlannedEffect {
                         name,
                         starts,
                         reuse,
                     }: &PlannedEffect| {
            let entry = EffectEntry {
                name: name.clone(),
                starts: starts.iter().cloned().collect(),
                reuse: *reuse,
                ..Default::default()
            };
            (name.clone(), (entry, BTreeSet::new()))
        };
        Self(effects.iter().map(entry).collect())
    }

    pub fn add(&mut self, uses: &[EffectUse]) {
        for EffectUse { name, setup, warm } in uses {
            let Some((entry, overlays)) = self.0.get_mut(name) else {
                continue;
            };
            entry.uses += 1;
            entry.setups += u64::from(setup.is_some());
            entry.setup_ms = entry
                .setup_ms
                .saturating_add(setup.unwrap_or_default().as_millis() as u64);
            overlays.extend(warm.as_ref().map(|warm| warm.overlay));
        }
    }

    pub fn advice(&self) -> Vec<String> {
        let is_futile = |(entry, overlays): &&(EffectEntry, BTreeSet<Digest>)| {
            entry.reuse && entry.uses > 1 && overlays.len() as u64 == entry.uses
        };
        let advise = |(entry, _): &(EffectEntry, _)| {
            format!(
                "`reuse` cannot take effect for {}: each test passes it a different overlay, or one that it inherits. \
                 Have the effect make such a value itself, and `expose var` it",
                entry.name
            )
        };
        self.0.values().filter(is_futile).map(advise).collect()
    }

    pub fn entries(&self) -> Vec<EffectEntry> {
        self.0.values().map(|(entry, _)| entry.clone()).collect()
    }
}
