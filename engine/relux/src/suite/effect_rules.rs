//! The manifest's `[effects.*]` tables, tied to the effects that they name.

use std::collections::{BTreeMap, BTreeSet};

use relux_engine::nearest;
use relux_engine::rules::{self, EffectRule};
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{PlannedEffect, Requirements, ResourceClaim};

use super::LoadRequest;
use crate::program::{Callee, DefId, Program};
use crate::syntax::ast::{Expr, ExprKind, Part};

pub(super) struct EffectRules(BTreeMap<DefId, EffectRule>);

impl EffectRules {
    /// Also tells the program of each `reset`, so that it is checked with its effect.
    pub fn resolve(
        program: &mut Program,
        request: &LoadRequest,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self, String> {
        let defined = program
            .modules
            .iter()
            .flat_map(|module| module.names.values().flatten().copied());
        let effects: BTreeSet<DefId> = defined.filter(|&id| program.is_effect(id)).collect();
        let mut resolved = BTreeMap::new();
        for (key, rule) in &request.manifest.effects {
            let is_named = |id: &DefId| {
                program.definition(*id).name.text == *key || program.qualified(*id) == *key
            };
            let id = match Vec::from_iter(effects.iter().copied().filter(is_named))[..] {
                [id] => id,
                [] => {
                    let known = effects
                        .iter()
                        .map(|&id| program.definition(id).name.text.as_str());
                    let hint = nearest(key, known)
                        .map_or(String::new(), |meant| format!("; did you mean `{meant}`?"));
                    let message =
                        format!("`[effects.{key}]` names no effect that the suite loads{hint}");
                    warnings.extend(request.is_whole_suite.then(|| crate::remark(message)));
                    continue;
                }
                ref several => {
                    let names = Vec::from_iter(
                        several
                            .iter()
                            .map(|&id| format!("[effects.\"{}\"]", program.qualified(id))),
                    );
                    return Err(format!(
                        "several effects are called `{key}`; write {}",
                        names.join(" or ")
                    ));
                }
            };
            if resolved.insert(id, rule.clone()).is_some() {
                return Err(format!(
                    "two `[effects.*]` tables name `{}`; join them",
                    program.qualified(id)
                ));
            }
            let (Some(reset), module) = (&rule.reset, program.module(id)) else {
                continue;
            };
            match program.callee(module, reset, 0, false) {
                Some(Callee::Defined(function, _)) if rule.reuse => {
                    program.resets.insert(id, function);
                }
                Some(Callee::Defined(..)) => warnings.push(crate::remark(format!(
                    "`reset` under `[effects.{key}]` does nothing without `reuse = true`"
                ))),
                // The module's own errors say why it may be missing.
                _ if module.lacks_module || !module.syntax_errors.is_empty() => {}
                _ => {
                    return Err(format!(
                        "the `reset` of `{key}` must be a function with no parameters, and {} has no `fn {reset}()`",
                        module.source.file
                    ));
                }
            }
        }
        Ok(Self(resolved))
    }

    pub fn is_reused(&self, effect: DefId) -> bool {
        self.0.get(&effect).is_some_and(|rule| rule.reuse)
    }

    pub fn describe(&self, program: &Program, effect: DefId) -> PlannedEffect {
        let starts = program
            .owner(effect)
            .into_iter()
            .flat_map(|owner| &owner.starts);
        let started = starts.filter_map(|start| program.effect(program.module(effect), start));
        PlannedEffect {
            name: program.qualified(effect),
            starts: started.map(|(id, _)| program.qualified(id)).collect(),
            reuse: self.is_reused(effect),
        }
    }

    /// Adds the labels and limits of the `effects` that `test` starts. Returns warnings.
    pub fn constrain(
        &self,
        program: &Program,
        test: DefId,
        effects: &BTreeSet<DefId>,
        kept: &BTreeSet<DefId>,
        requirements: &mut Requirements,
    ) -> Vec<String> {
        let (mut counts, mut warnings) = (None, Vec::new());
        for (&effect, rule) in self.0.iter().filter(|(effect, _)| effects.contains(effect)) {
            requirements.labels.extend(rules::labels(&rule.labels));
            let (Some(limit), name) = (rule.limit.map(u32::from), program.qualified(effect)) else {
                continue;
            };
            let amount =
                counts.get_or_insert_with(|| most_instances(program, test, effects))[&effect];
            if amount > limit {
                let test = &program.definition(test).name.text;
                warnings.push(format!("test `{test}` may start {amount} of `{name}`, whose limit is {limit}; it will run with no other beside it"));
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

/// How many instances of each effect a test can start at most. Starts share one if their `expect`ed values are sure
/// to be equal: the same constants anywhere, or the same variables in one starter.
fn most_instances(
    program: &Program,
    test: DefId,
    effects: &BTreeSet<DefId>,
) -> BTreeMap<DefId, u32> {
    /// The values as written, and the starter if they depend on it.
    type Identity = (Vec<String>, Option<DefId>);
    let mut identities: BTreeMap<DefId, BTreeSet<Identity>> = BTreeMap::new();
    for starter in effects.iter().copied().chain([test]) {
        let module = program.module(starter);
        for start in program
            .owner(starter)
            .into_iter()
            .flat_map(|owner| &owner.starts)
        {
            let Some((effect, started)) = program.effect(module, start) else {
                continue;
            };
            let value_of = |name: &str| {
                start
                    .overlay
                    .iter()
                    .rfind(|(key, _)| key.text == name)
                    .map(|(_, value)| value)
            };
            let values: Vec<Option<&Expr>> = started
                .expects
                .iter()
                .map(|name| value_of(&name.text))
                .collect();
            let written = values.iter().map(|value| match value {
                // A call may give something else each time.
                Some(Expr {
                    kind: ExprKind::Call { .. },
                    span,
                }) => format!("call at {}", span.start),
                Some(value) => module.source.slice(value.span).to_owned(),
                None => String::new(),
            });
            identities.entry(effect).or_default().insert((
                written.collect(),
                (!values.iter().flatten().all(|it| is_constant(it))).then_some(starter),
            ));
        }
    }
    // A starter's count multiplies those below it. Each round settles one more level, and a cycle ends with the rounds.
    let mut counts: BTreeMap<DefId, u32> = effects.iter().map(|&effect| (effect, 1)).collect();
    for _ in effects {
        for (effect, identities) in &identities {
            let each = identities
                .iter()
                .map(|(_, starter)| starter.and_then(|it| counts.get(&it).copied()).unwrap_or(1));
            counts.insert(*effect, each.fold(0, u32::saturating_add));
        }
    }
    counts
}

fn is_constant(value: &Expr) -> bool {
    match &value.kind {
        ExprKind::Text(template) => template
            .parts
            .iter()
            .all(|part| matches!(part, Part::Text(_))),
        ExprKind::Reference(_) | ExprKind::Call { .. } => false,
    }
}
