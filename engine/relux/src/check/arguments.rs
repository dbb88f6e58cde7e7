//! Finds the constants that a built-in will refuse or ignore, such as the `1` of `sleep(1)`.
//!
//! The language has no conditionals, so a constant can be followed through variables, and through
//! the parameters of functions, with no guessing.

use std::collections::HashMap;

use relux_engine::{Source, Span, error, warning};
use relux_model::diagnostic::Label;

use super::body::Checker;
use super::{Facts, Findings};
use crate::builtin::{ArgumentKind, Objection};
use crate::dialect::Reading;
use crate::program::DefId;
use crate::syntax::ast::{Expr, ExprKind, Name, Part, Reference};

/// The longest constant that is followed. Variables that double themselves would fill the memory.
const MAX_CONSTANT: usize = 1024;

/// What is known of a value before it is computed.
#[derive(Debug, Clone)]
pub(super) enum KnownValue {
    /// It is this text.
    Constant(String),
    /// It is the argument at this position of the function that is being checked.
    Parameter(usize),
}

/// A known value that a call passes to one of the suite's functions.
#[derive(Debug)]
pub(super) struct Argument {
    callee: DefId,
    position: usize,
    value: KnownValue,
    span: Span,
}

/// A parameter that a function hands on to a built-in, directly or not.
#[derive(Debug)]
pub(super) struct Demand {
    position: usize,
    kind: ArgumentKind,
    /// The place where the built-in gets it.
    taken_at: Label,
}

impl<'a> Checker<'a> {
    /// Notes what is known of a variable from here on. Without a `value` it is empty.
    pub(super) fn note_value(&mut self, name: &'a Name, value: Option<&Expr>) {
        let known = match value {
            Some(value) => self.known_value(value),
            None => Some(KnownValue::Constant(String::new())),
        };
        match known {
            Some(known) => self.values.insert(&name.text, known),
            None => self.values.remove(name.text.as_str()),
        };
    }

    /// Checks the known arguments of a call of the built-in `name`.
    pub(super) fn check_builtin_arguments(&mut self, name: &str, args: &[Expr]) {
        for (position, arg) in args.iter().enumerate() {
            if let Some(kind) = ArgumentKind::of(name, position)
                && let Some(value) = self.known_value(arg)
            {
                let place = self.label(arg.span, "");
                self.found.require(kind, &value, place, None);
            }
        }
    }

    /// Notes the known arguments of a call of `callee`, which may not have been checked yet.
    pub(super) fn note_arguments(&mut self, callee: DefId, args: &[Expr]) {
        for (position, arg) in args.iter().enumerate() {
            if let Some(value) = self.known_value(arg) {
                self.found.arguments.push(Argument {
                    callee,
                    position,
                    value,
                    span: arg.span,
                });
            }
        }
    }

    fn known_value(&self, expr: &Expr) -> Option<KnownValue> {
        match &expr.kind {
            ExprKind::Text(template) => self.known_text(&template.parts),
            ExprKind::Reference(Reference::Name(name)) => self.values.get(name.as_str()).cloned(),
            ExprKind::Reference(_) | ExprKind::Call { .. } => None,
        }
    }

    fn known_text(&self, parts: &[Part]) -> Option<KnownValue> {
        let mut text = String::new();
        for part in parts {
            match part {
                Part::Text(plain) => text += plain,
                Part::Reference(reference, _) => match self.known_in_text(reference)? {
                    KnownValue::Constant(constant) => text += constant,
                    parameter if parts.len() == 1 => return Some(parameter.clone()),
                    KnownValue::Parameter(_) => return None,
                },
            }
            if text.len() > MAX_CONSTANT {
                return None;
            }
        }
        Some(KnownValue::Constant(text))
    }

    fn known_in_text(&self, reference: &Reference) -> Option<&KnownValue> {
        match (reference, self.module.dialect.reading(reference)) {
            (Reference::Name(name), Reading::Reference) => self.values.get(name.as_str()),
            _ => None,
        }
    }
}

impl Findings {
    /// Holds the arguments of this code, which is in `source`, to what the functions that it calls
    /// demand. `callees` has the facts of each of those, but for one that closes a cycle.
    pub(super) fn check_passed_arguments(
        &mut self,
        source: &Source,
        callees: &HashMap<DefId, Facts>,
    ) {
        for argument in std::mem::take(&mut self.arguments) {
            let Some(callee) = callees.get(&argument.callee) else {
                continue;
            };
            for demand in &callee.body.demands {
                if demand.position == argument.position {
                    let place = source.label(argument.span, "");
                    self.require(demand.kind, &argument.value, place, Some(&demand.taken_at));
                }
            }
        }
    }

    /// Requires the `value` at `place` to be of this `kind`. `taken_at` is where the built-in gets
    /// it, if that is in another function.
    fn require(
        &mut self,
        kind: ArgumentKind,
        value: &KnownValue,
        place: Label,
        taken_at: Option<&Label>,
    ) {
        let constant = match value {
            KnownValue::Constant(constant) => constant,
            &KnownValue::Parameter(position) => {
                let taken_at = taken_at.cloned().unwrap_or(Label {
                    text: "it ends up here".to_owned(),
                    ..place
                });
                self.demand(Demand {
                    position,
                    kind,
                    taken_at,
                });
                return;
            }
        };

        let Some(objection) = kind.object_to(constant) else {
            return;
        };
        let mut labels = vec![place];
        labels.extend(taken_at.cloned());
        match objection {
            Objection::Refused(why) => {
                labels[0].text = "a run fails here".to_owned();
                self.latent_errors.push(error(why, labels, None));
            }
            Objection::Ignored(why) => self.warnings.push(warning(why, labels, None)),
        }
    }

    /// Adds a demand, unless there is one like it: calls can fan out.
    fn demand(&mut self, new: Demand) {
        let is_same = |known: &Demand| known.position == new.position && known.kind == new.kind;
        if !self.demands.iter().any(is_same) {
            self.demands.push(new);
        }
    }
}
