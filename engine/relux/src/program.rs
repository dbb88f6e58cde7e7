//! Loaded modules, and what the names in them stand for.

use std::collections::BTreeMap;

use relux_engine::Source;
use relux_model::diagnostic::Diagnostic;

use crate::builtin::Builtin;
use crate::dialect::Dialect;
use crate::syntax::ast::{
    Definition, DefinitionKind, ExportKind, Function, Import, Name, Owner, Start,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DefId {
    pub module: usize,
    pub index: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Program {
    pub modules: Vec<Module>,
    /// For each effect that has one, its `reset` function.
    pub resets: BTreeMap<DefId, DefId>,
}

#[derive(Debug)]
pub(crate) struct Module {
    /// Its path below `relux/`, without the extension.
    pub name: String,
    pub source: Source,
    pub dialect: Dialect,
    pub imports: Vec<Import>,
    pub definitions: Vec<Definition>,
    /// Why it was rejected. Its tests are then left out, and nothing can import it.
    pub syntax_errors: Vec<Diagnostic>,
    /// These make every test that reaches the module invalid.
    pub import_errors: Vec<Diagnostic>,
    /// Whether an import failed as a whole. Any undefined name may then be one that it would have brought.
    pub lacks_module: bool,
    /// Functions and effects by the names that they have here. Case tells the two apart; an effect has one entry.
    pub names: BTreeMap<String, Vec<DefId>>,
}

pub(crate) enum Callee<'a> {
    Defined(DefId, &'a Function),
    Builtin(Builtin),
}

/// One thing that an effect publishes.
#[derive(Clone, Copy)]
pub(crate) struct Export<'a> {
    pub kind: ExportKind,
    pub name: &'a Name,
    pub from: Option<&'a Name>,
    pub inner: &'a Name,
}

impl Program {
    pub fn module(&self, id: DefId) -> &Module {
        &self.modules[id.module]
    }

    pub fn definition(&self, id: DefId) -> &Definition {
        &self.module(id).definitions[id.index]
    }

    pub fn function(&self, id: DefId) -> Option<&Function> {
        match &self.definition(id).kind {
            DefinitionKind::Function(function) => Some(function),
            _ => None,
        }
    }

    pub fn owner(&self, id: DefId) -> Option<&Owner> {
        match &self.definition(id).kind {
            DefinitionKind::Effect(owner) | DefinitionKind::Test(owner) => Some(owner),
            DefinitionKind::Function(_) => None,
        }
    }

    /// `None` for an effect.
    pub fn arity(&self, id: DefId) -> Option<usize> {
        self.function(id).map(|function| function.params.len())
    }

    /// A function hides a built-in, except that an impure one leaves a pure built-in usable in pure places.
    pub fn callee(
        &self,
        module: &Module,
        name: &str,
        arity: usize,
        is_pure_place: bool,
    ) -> Option<Callee<'_>> {
        let id = module
            .names
            .get(name)
            .into_iter()
            .flatten()
            .find(|&&id| self.arity(id) == Some(arity));
        match (
            id.and_then(|&id| Some((id, self.function(id)?))),
            Builtin::find(name, arity),
        ) {
            (Some((_, function)), Some(builtin)) if is_pure_place && !function.pure => {
                Some(Callee::Builtin(builtin))
            }
            (Some((id, function)), _) => Some(Callee::Defined(id, function)),
            (None, builtin) => builtin.map(Callee::Builtin),
        }
    }

    /// What the manifest and reports call an effect: `service/db.Postgres`.
    pub fn qualified(&self, effect: DefId) -> String {
        let module = &self.module(effect).name;
        format!(
            "{}.{}",
            module.strip_prefix("lib/").unwrap_or(module),
            self.definition(effect).name.text
        )
    }

    pub fn is_effect(&self, id: DefId) -> bool {
        matches!(self.definition(id).kind, DefinitionKind::Effect(_))
    }

    pub fn effect(&self, module: &Module, start: &Start) -> Option<(DefId, &Owner)> {
        let id = *module.names.get(&start.effect.text)?.first()?;
        Some((id, self.owner(id)?))
    }

    pub fn exports(&self, effect: DefId) -> Vec<Export<'_>> {
        let Some(owner) = self.owner(effect) else {
            return Vec::new();
        };
        if owner.exposes.is_empty() && self.module(effect).dialect.follows_04() {
            let first = owner
                .shells
                .iter()
                .find(|block| block.alias.is_none())
                .map(|block| &block.name);
            return Vec::from_iter(first.map(|name| Export {
                kind: ExportKind::Shell,
                name,
                from: None,
                inner: name,
            }));
        }
        let exposes = owner.exposes.iter();
        exposes
            .map(|it| Export {
                kind: it.kind,
                name: it.item.new_name(),
                from: it.from.as_ref(),
                inner: &it.item.name,
            })
            .collect()
    }
}

impl Owner {
    /// The position of the start that has this alias. Of two, the later counts.
    pub(crate) fn aliased(&self, alias: &str) -> Option<usize> {
        self.starts
            .iter()
            .rposition(|start| start.alias.as_ref().is_some_and(|name| name.text == alias))
    }
}
