//! Loaded modules, and what the names in them stand for.

use std::collections::BTreeMap;
use std::path::Path;

use relux_engine::{Source, Span};
use relux_model::Digest;
use relux_model::diagnostic::{Diagnostic, Label};

use crate::builtin::Builtin;
use crate::dialect::{Dialect, DialectEvidence};
use crate::syntax::ast::{
    Definition, DefinitionKind, ExportKind, Function, Import, Name, Owner, Start,
};

/// The identity of a function, effect or test within a [`Program`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DefId {
    /// The position of its module in [`Program::modules`].
    pub module: usize,
    /// Its position in [`Module::definitions`].
    pub index: usize,
}

/// The selected files, and all that they import.
#[derive(Debug, Default)]
pub(crate) struct Program {
    /// The modules, sorted by name.
    pub modules: Vec<Module>,
    /// For each effect that has one, its `reset` function.
    pub resets: BTreeMap<DefId, DefId>,
}

/// Functions and effects by name. Case tells the two apart. A function has an entry for each
/// arity, and an effect has one.
pub(crate) type NameTable = BTreeMap<String, Vec<DefId>>;

/// One `.relux` file.
#[derive(Debug)]
pub(crate) struct Module {
    /// Its path below `relux/`, without the extension.
    pub name: String,
    /// Its text, and its path from the suite's root.
    pub source: Source,
    /// The dialect that it is read in.
    pub dialect: Dialect,
    /// What its own syntax says of its dialect.
    pub evidence: DialectEvidence,
    /// The place of each statement `NAME = expr`, in order. The dialect says what they do.
    pub bare_equals: Vec<Span>,
    /// Its `import` lines.
    pub imports: Vec<Import>,
    /// Its functions, effects and tests.
    pub definitions: Vec<Definition>,
    /// The reasons why it was rejected. Its tests are then left out, and nothing can import it.
    pub syntax_errors: Vec<Diagnostic>,
    /// The errors in its imports. They make every test that reaches the module invalid.
    pub import_errors: Vec<Diagnostic>,
    /// Whether an import failed to bring something. Any undefined name may then be one that it
    /// would have brought.
    pub has_unresolved_import: bool,
    /// The functions and effects in scope, by the names that they have here.
    pub names: NameTable,
}

impl Module {
    /// The folder that holds the file, as a path from the suite's root.
    pub fn folder(&self) -> &Path {
        let file = Path::new(&self.source.file);
        file.parent().unwrap_or(Path::new(""))
    }

    /// The definitions that `name` stands for here.
    pub fn named(&self, name: &str) -> &[DefId] {
        self.names.get(name).map_or(&[], Vec::as_slice)
    }
}

/// The function that a call resolves to.
pub(crate) enum Callee<'a> {
    /// A function of the suite.
    Defined(DefId, &'a Function),
    /// A built-in function.
    Builtin(Builtin),
}

/// Whether the code that makes a call may use a shell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purity {
    /// It may not.
    Pure,
    /// It may.
    Impure,
}

/// One thing that an effect publishes.
#[derive(Clone, Copy)]
pub(crate) struct Export<'a> {
    /// Whether it is a shell or a variable.
    pub kind: ExportKind,
    /// The name that it is published under.
    pub name: &'a Name,
    /// The alias of the dependency that it is passed on from.
    pub from: Option<&'a Name>,
    /// Its name inside the effect, or in that dependency.
    pub inner: &'a Name,
}

impl Program {
    /// The module that holds a definition.
    pub fn module(&self, id: DefId) -> &Module {
        &self.modules[id.module]
    }

    /// The definition with this identity.
    pub fn definition(&self, id: DefId) -> &Definition {
        &self.module(id).definitions[id.index]
    }

    /// The name that a definition has in its own module.
    pub fn name(&self, id: DefId) -> &str {
        &self.definition(id).name.text
    }

    /// A label for a place in the module that holds `id`.
    pub fn label(&self, id: DefId, span: Span, text: impl Into<String>) -> Label {
        self.module(id).source.label(span, text)
    }

    /// The function that `id` defines, if it is one.
    pub fn function(&self, id: DefId) -> Option<&Function> {
        match &self.definition(id).kind {
            DefinitionKind::Function(function) => Some(function),
            _ => None,
        }
    }

    /// The test or effect that `id` defines, if it is one.
    pub fn owner(&self, id: DefId) -> Option<&Owner> {
        match &self.definition(id).kind {
            DefinitionKind::Effect(owner) | DefinitionKind::Test(owner) => Some(owner),
            DefinitionKind::Function(_) => None,
        }
    }

    /// The `start` lines of a definition. A function has none.
    pub fn starts(&self, id: DefId) -> &[Start] {
        self.owner(id).map_or(&[], |owner| &owner.starts)
    }

    /// The names that a definition `expect`s. Only an effect has any.
    pub fn expects(&self, id: DefId) -> &[Name] {
        self.owner(id).map_or(&[], |owner| &owner.expects)
    }

    /// Whether `id` defines an effect.
    pub fn is_effect(&self, id: DefId) -> bool {
        matches!(self.definition(id).kind, DefinitionKind::Effect(_))
    }

    /// The number of a function's parameters. It is `None` for an effect.
    pub fn arity(&self, id: DefId) -> Option<usize> {
        self.function(id).map(|function| function.params.len())
    }

    /// Resolves a call in `module`. A function hides a built-in, except that an impure one leaves
    /// the built-in usable in pure code.
    pub fn callee(
        &self,
        module: &Module,
        name: &str,
        arity: usize,
        caller: Purity,
    ) -> Option<Callee<'_>> {
        let builtin = Builtin::find(name, arity).map(Callee::Builtin);
        for &id in module.named(name) {
            if let Some(function) = self.function(id)
                && function.params.len() == arity
            {
                let is_callable = function.pure || caller == Purity::Impure;
                if is_callable || builtin.is_none() {
                    return Some(Callee::Defined(id, function));
                }
                break;
            }
        }
        builtin
    }

    /// The name that the manifest and reports give an effect: `service/db.Postgres`.
    pub fn qualified(&self, effect: DefId) -> String {
        let module = &self.module(effect).name;
        let module = module.strip_prefix("lib/").unwrap_or(module);
        format!("{module}.{}", self.name(effect))
    }

    /// The effect that a `start` in `module` names.
    pub fn effect(&self, module: &Module, start: &Start) -> Option<(DefId, &Owner)> {
        let id = *module.named(&start.effect.text).first()?;
        Some((id, self.owner(id)?))
    }

    /// All that an effect publishes.
    pub fn exports(&self, effect: DefId) -> Vec<Export<'_>> {
        let Some(owner) = self.owner(effect) else {
            return Vec::new();
        };

        if owner.exposes.is_empty() && self.module(effect).dialect.follows_04() {
            let first_shell = owner.own_shells().next().map(|name| Export {
                kind: ExportKind::Shell,
                name,
                from: None,
                inner: name,
            });
            return first_shell.into_iter().collect();
        }

        let exports = owner.exposes.iter().map(|expose| Export {
            kind: expose.kind,
            name: expose.item.new_name(),
            from: expose.from.as_ref(),
            inner: &expose.item.name,
        });
        exports.collect()
    }

    /// A digest that is equal on two hosts only if a test's position in the plan means the same
    /// test on both. Released peers compute it too, so it can never change.
    pub fn fingerprint(&self) -> Digest {
        let mut lines = String::new();
        for module in &self.modules {
            let digest = Digest::of(module.source.text.as_bytes());
            let dialect = module.dialect.fingerprint_name();
            lines += &format!("{digest} {dialect} {}\n", module.source.file);
        }
        Digest::of(lines.as_bytes())
    }
}
