//! How many instances of an effect a test can start, which is what an effect's `limit` counts.

use std::collections::{BTreeMap, BTreeSet};

use crate::program::{DefId, Module, Program};
use crate::syntax::ast::{Expr, ExprKind, Name, Part, Start};

/// What can be known, before it runs, of the values that a start gives its effect's `expect`ed
/// names. Starts with equal keys are sure to share an instance.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SharingKey {
    /// The values as they are written.
    values: Vec<String>,
    /// The starter, if the values depend on its variables.
    depends_on: Option<DefId>,
}

/// The most instances of each of its `effects` that a test can start. Starts share one if their
/// `expect`ed values are sure to be equal: the same constants anywhere, or the same variables in
/// one starter.
pub(super) fn most_instances(
    program: &Program,
    test: DefId,
    effects: &BTreeSet<DefId>,
) -> BTreeMap<DefId, u32> {
    let mut keys: BTreeMap<DefId, BTreeSet<SharingKey>> = BTreeMap::new();
    for starter in effects.iter().copied().chain([test]) {
        let module = program.module(starter);
        for start in program.starts(starter) {
            if let Some((effect, started)) = program.effect(module, start) {
                let key = sharing_key(module, starter, start, &started.expects);
                keys.entry(effect).or_default().insert(key);
            }
        }
    }

    // A starter's count multiplies those below it. Each round settles one more level, and a cycle
    // ends with the rounds.
    let mut counts: BTreeMap<DefId, u32> = effects.iter().map(|&effect| (effect, 1)).collect();
    for _round in 0..effects.len() {
        for (&effect, keys) in &keys {
            let mut total: u32 = 0;
            for key in keys {
                let starters = key.depends_on.and_then(|starter| counts.get(&starter));
                total = total.saturating_add(starters.copied().unwrap_or(1));
            }
            counts.insert(effect, total);
        }
    }
    counts
}

fn sharing_key(module: &Module, starter: DefId, start: &Start, expects: &[Name]) -> SharingKey {
    let mut key = SharingKey {
        values: Vec::new(),
        depends_on: None,
    };
    for name in expects {
        let mut entries = start.overlay.iter();
        let Some(entry) = entries.rfind(|entry| entry.key.text == name.text) else {
            key.values.push(String::new());
            continue;
        };

        let value = &entry.value;
        key.values.push(match value.kind {
            // A call may give something else each time.
            ExprKind::Call { .. } => format!("call at {}", value.span.start),
            _ => module.source.slice(value.span).to_owned(),
        });
        if !is_constant(value) {
            key.depends_on = Some(starter);
        }
    }
    key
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
