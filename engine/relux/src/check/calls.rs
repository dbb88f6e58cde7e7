//! Checks calls, and advises on names that are not in scope.

use relux_engine::{Span, nearest};

use super::body::{Checker, Enclosing, IMPURE};
use crate::builtin::{BUILTINS, Builtin};
use crate::program::{Callee, DefId, Module, Purity};
use crate::syntax::ast::{Expr, Name};

impl<'a> Checker<'a> {
    /// Checks the call at `span`, and its arguments.
    pub(super) fn call(&mut self, span: Span, name: &Name, args: &[Expr], enclosing: Enclosing) {
        let around_args = match enclosing {
            Enclosing::Overlay => Enclosing::OverlayArgument,
            other => other,
        };
        for arg in args {
            self.expr(arg, around_args);
        }

        let purity = enclosing.purity();
        let is_pure = purity == Purity::Pure;
        let callee = self
            .program
            .callee(self.module, &name.text, args.len(), purity);
        match callee {
            None if self.module.has_unresolved_import => {}
            None => self.undefined_function(name, args.len()),
            Some(Callee::Builtin(Builtin::Shell(_))) if is_pure => {
                self.needs_shell(span, &format!("the built-in `{}`", name.text), enclosing);
            }
            Some(Callee::Builtin(_)) => self.check_builtin_arguments(&name.text, args),
            Some(Callee::Defined(id, function)) if is_pure && !function.pure => {
                self.impure_call(span, &name.text, id);
            }
            Some(Callee::Defined(id, _)) => {
                self.note_use(id, name.span);
                self.note_arguments(id, args);
            }
        }
    }

    fn impure_call(&mut self, span: Span, name: &str, callee: DefId) {
        let defined_at = self.program.definition(callee).name.span;
        let labels = vec![
            self.label(span, format!("`{name}` is not a `pure fn`")),
            self.program.label(callee, defined_at, "defined here"),
        ];
        let help = "declare it with `pure fn` if it does not touch the shell; otherwise call it \
                    from a shell block";
        self.report(IMPURE.to_owned(), labels, help);
    }

    fn undefined_function(&mut self, name: &Name, arity: usize) {
        let label = self.label(name.span, "not found here");
        let name = &name.text;
        let help = match &self.arities_of(name)[..] {
            [] => self.suggest(name, BUILTINS.iter().map(|builtin| builtin.name)),
            [1] => format!("`{name}` takes 1 argument, not {arity}"),
            arities => {
                let counts: Vec<String> = arities.iter().map(usize::to_string).collect();
                let counts = counts.join(" or ");
                format!("`{name}` takes {counts} arguments, not {arity}")
            }
        };
        let message = format!("undefined function `{name}/{arity}`");
        self.report(message, vec![label], help);
    }

    /// The numbers of arguments that `name` can be called with here, in rising order.
    fn arities_of(&self, name: &str) -> Vec<usize> {
        let defined = self.module.named(name).iter();
        let builtins = BUILTINS.iter().filter(|builtin| builtin.name == name);

        let mut arities: Vec<usize> = defined.filter_map(|&id| self.program.arity(id)).collect();
        arities.extend(builtins.map(|builtin| builtin.arity));
        arities.sort_unstable();
        arities.dedup();
        arities
    }

    /// Advice for a name that is not in scope. It may be a misspelling of one that is, or of one
    /// among `also`.
    pub(super) fn suggest(&self, name: &str, also: impl IntoIterator<Item = &'a str>) -> String {
        if let Some(alias) = self.imported_as(name) {
            return format!("this file imports it as `{alias}`");
        }
        if let Some(library) = self.library_that_defines(name) {
            return format!("`lib/{library}` defines it: add `import {library} {{ {name} }}`");
        }

        let in_scope = self.module.names.keys().map(String::as_str);
        match nearest(name, in_scope.chain(also)) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => "define it in this file, or import it from `relux/lib`".to_owned(),
        }
    }

    /// The other name that this module imports `name` under.
    fn imported_as(&self, name: &str) -> Option<&'a str> {
        let imports = self.module.imports.iter();
        let mut listed = imports.filter_map(|import| import.names.as_ref()).flatten();
        let item = listed.find(|item| item.name.text == name)?;
        Some(&item.alias.as_ref()?.text)
    }

    /// The import path of a loaded library that defines `name`.
    fn library_that_defines(&self, name: &str) -> Option<&'a str> {
        let defines_it = |module: &&Module| {
            let mut definitions = module.definitions.iter();
            definitions.any(|definition| definition.name.text == name)
        };
        self.program
            .modules
            .iter()
            .filter(defines_it)
            .find_map(|module| module.name.strip_prefix("lib/"))
    }
}
