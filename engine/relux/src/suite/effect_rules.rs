//! The manifest's `[effects.*]` tables, tied to the effects that they name.

use std::collections::{BTreeMap, BTreeSet};

use relux_engine::rules::{self, EffectRule};
use relux_engine::{LoadRequest, nearest, remark};
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{PlannedEffect, Requirements, ResourceClaim};

use super::EffectRuleError;
use super::instances::most_instances;
use crate::program::{Callee, DefId, Program, Purity};

/// The rule of each effect that has one.
pub(super) struct EffectRules(BTreeMap<DefId, EffectRule>);

impl EffectRules {
    /// Finds the effect of each table. It also tells the program of each `reset`, so that the
    /// function is checked with its effect.
    pub fn resolve(
        program: &mut Program,
        request: &LoadRequest,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self, EffectRuleError> {
        let effects: BTreeSet<DefId> = program
            .modules
            .iter()
            .flat_map(|module| module.names.values().flatten().copied())
            .filter(|&id| program.is_effect(id))
            .collect();

        let mut resolved = BTreeMap::new();
        for (key, rule) in &request.manifest.effects {
            let Some(effect) = find_effect(program, &effects, key)? else {
                // A part of the suite need not load every effect.
                if request.is_whole_suite {
                    warnings.push(unknown_effect(program, &effects, key));
                }
                continue;
            };
            if resolved.insert(effect, rule.clone()).is_some() {
                let effect = program.qualified(effect);
                return Err(EffectRuleError::Duplicate { effect });
            }

            if let Some(name) = &rule.reset
                && let Some(reset) = find_reset(program, effect, key, name)?
            {
                if rule.reuse {
                    program.resets.insert(effect, reset);
                } else {
                    warnings.push(remark(format!(
                        "`reset` under `[effects.{key}]` does nothing without `reuse = true`"
                    )));
                }
            }
        }
        Ok(Self(resolved))
    }

    /// Whether an effect is kept warm from one test to the next.
    pub fn is_reused(&self, effect: DefId) -> bool {
        self.0.get(&effect).is_some_and(|rule| rule.reuse)
    }

    /// An effect as the plan shows it.
    pub fn describe(&self, program: &Program, effect: DefId) -> PlannedEffect {
        let module = program.module(effect);
        let starts = program.starts(effect).iter();
        let started = starts.filter_map(|start| program.effect(module, start));
        PlannedEffect {
            name: program.qualified(effect),
            starts: started.map(|(id, _)| program.qualified(id)).collect(),
            reuse: self.is_reused(effect),
        }
    }

    /// Adds to `requirements` the labels and limits of the `effects` that `test` starts, of which
    /// it keeps `kept` warm. It returns a warning for each limit that the test alone may exceed.
    pub fn constrain(
        &self,
        program: &Program,
        test: DefId,
        effects: &BTreeSet<DefId>,
        kept: &BTreeSet<DefId>,
        requirements: &mut Requirements,
    ) -> Vec<Diagnostic> {
        let mut warnings = Vec::new();
        // They are counted only if some effect has a limit.
        let mut counts = None;
        for (&effect, rule) in &self.0 {
            if !effects.contains(&effect) {
                continue;
            }
            requirements.labels.extend(rules::labels(&rule.labels));
            let Some(limit) = rule.limit.map(u32::from) else {
                continue;
            };

            let name = program.qualified(effect);
            let counts = counts.get_or_insert_with(|| most_instances(program, test, effects));
            let amount = counts[&effect];
            if amount > limit {
                let test = program.name(test);
                warnings.push(remark(format!(
                    "test `{test}` may start {amount} of `{name}`, whose limit is {limit}; it will \
                     run with no other beside it"
                )));
            }
            requirements.claims.push(ResourceClaim {
                name: format!("effect {name}"),
                amount: amount.clamp(1, limit),
                limit,
                stays: kept.contains(&effect),
            });
        }
        warnings
    }
}

/// The one among `effects` whose short or qualified name is `key`.
fn find_effect(
    program: &Program,
    effects: &BTreeSet<DefId>,
    key: &str,
) -> Result<Option<DefId>, EffectRuleError> {
    let is_named = |&id: &DefId| program.name(id) == key || program.qualified(id) == key;
    let named: Vec<DefId> = effects.iter().copied().filter(is_named).collect();
    if named.len() > 1 {
        return Err(EffectRuleError::Ambiguous {
            key: key.to_owned(),
            candidates: named.iter().map(|&id| program.qualified(id)).collect(),
        });
    }
    Ok(named.first().copied())
}

fn unknown_effect(program: &Program, effects: &BTreeSet<DefId>, key: &str) -> Diagnostic {
    let mut message = format!("`[effects.{key}]` names no effect that the suite loads");
    if let Some(meant) = nearest(key, effects.iter().map(|&id| program.name(id))) {
        message += &format!("; did you mean `{meant}`?");
    }
    remark(message)
}

/// The function `reset` in the module of `effect`. It is `None` where the module's own errors say
/// why the function may be missing.
fn find_reset(
    program: &Program,
    effect: DefId,
    key: &str,
    reset: &str,
) -> Result<Option<DefId>, EffectRuleError> {
    let module = program.module(effect);
    match program.callee(module, reset, 0, Purity::Impure) {
        Some(Callee::Defined(function, _)) => Ok(Some(function)),
        _ if module.has_unresolved_import || !module.syntax_errors.is_empty() => Ok(None),
        _ => Err(EffectRuleError::NoSuchReset {
            key: key.to_owned(),
            file: module.source.file.clone(),
            reset: reset.to_owned(),
        }),
    }
}
