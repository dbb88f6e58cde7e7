//! Warns of code that the language accepts and then ignores.

use std::collections::BTreeMap;

use super::body::Checker;
use crate::program::Purity;
use crate::syntax::ast::{ExportKind, Expr, ExprKind, Name, Owner, Reference};

impl Checker<'_> {
    /// Warns of an expression that stands alone, has no effect, and gives no function its value.
    pub(super) fn warn_if_unused(&mut self, expr: &Expr) {
        if matches!(expr.kind, ExprKind::Call { .. }) || self.warn_if_uncalled(expr) {
            return;
        }
        let label = self.label(expr.span, "this value is not used");
        let help = "type text into the shell with `>`, and check a value with `=` or `?`; a \
                    function's value is its last statement's, even if that is a comment";
        self.warn("this statement does nothing".to_owned(), vec![label], help);
    }

    /// Warns of a statement such as `match_ok`, which names a function and does not call it.
    /// Returns whether it has.
    pub(super) fn warn_if_uncalled(&mut self, expr: &Expr) -> bool {
        let ExprKind::Reference(Reference::Name(name)) = &expr.kind else {
            return false;
        };
        let function = self.program.callee(self.module, name, 0, Purity::Impure);
        if function.is_none() || self.declared.contains(&name.as_str()) {
            return false;
        }

        let label = self.label(expr.span, "this only reads a variable");
        let help = format!("write `{name}()`");
        self.warn(format!("`{name}` is not called"), vec![label], help);
        true
    }

    /// Warns of the aliases, overlay keys and exports of a test or effect that a later one hides.
    pub(super) fn warn_of_repeated_items(&mut self, owner: &Owner) {
        let aliases = owner.starts.iter().filter_map(|start| start.alias.as_ref());
        self.warn_of_repeats("alias", aliases);
        for start in &owner.starts {
            self.warn_of_repeats("key", start.overlay.iter().map(|entry| &entry.key));
        }
        for kind in [ExportKind::Shell, ExportKind::Variable] {
            let exposes = owner.exposes.iter().filter(|expose| expose.kind == kind);
            self.warn_of_repeats("export", exposes.map(|expose| expose.item.new_name()));
        }
    }

    /// Warns of each of `names` that a later one hides. `noun` says what they are.
    pub(super) fn warn_of_repeats<'n>(
        &mut self,
        noun: &str,
        names: impl IntoIterator<Item = &'n Name>,
    ) {
        let mut seen = BTreeMap::new();
        for Name { text, span } in names {
            if let Some(earlier) = seen.insert(text, *span) {
                let labels = vec![
                    self.label(earlier, "this is hidden"),
                    self.label(*span, "this counts"),
                ];
                let message = format!("the {noun} `{text}` is given twice");
                self.warn(message, labels, "remove or rename one of them");
            }
        }
    }
}
