//! Fills each module's table of names: its own definitions, then what it imports.

use std::collections::BTreeMap;
use std::path::Path;

use relux_engine::{Span, error, nearest, warning};
use relux_model::diagnostic::Diagnostic;

use super::{library_file, modules_below};
use crate::program::{DefId, Module, NameTable, Program};
use crate::syntax::ast::{DefinitionKind, Import, Name};

/// Resolves the imports of every module, and records in each the errors that they have.
pub(super) fn link(program: &mut Program, root: &Path, warnings: &mut Vec<Diagnostic>) {
    let defined: Vec<NameTable> = (0..program.modules.len())
        .map(|module| own_names(program, module, warnings))
        .collect();

    for (index, own) in defined.iter().enumerate() {
        let module = &program.modules[index];
        let mut linker = Linker {
            program,
            module,
            defined: &defined,
            root,
            names: own.clone(),
            imported_at: BTreeMap::new(),
            errors: Vec::new(),
            has_unresolved_import: false,
        };
        for import in &module.imports {
            linker.import(import);
        }

        let Linker {
            names,
            errors,
            has_unresolved_import,
            ..
        } = linker;
        let module = &mut program.modules[index];
        module.names = names;
        module.import_errors = errors;
        module.has_unresolved_import = has_unresolved_import;
    }
}

/// The functions and effects that a module defines. Of two with one name and arity, the first
/// counts, and the second gets a warning.
fn own_names(program: &Program, module: usize, warnings: &mut Vec<Diagnostic>) -> NameTable {
    let mut names = NameTable::new();
    for (index, definition) in program.modules[module].definitions.iter().enumerate() {
        if matches!(definition.kind, DefinitionKind::Test(_)) {
            continue;
        }
        let id = DefId { module, index };
        let same_name = names.entry(definition.name.text.clone()).or_default();
        match with_same_arity(program, same_name, id) {
            Some(first) => warnings.push(defined_twice(program, first, id)),
            None => same_name.push(id),
        }
    }
    names
}

fn defined_twice(program: &Program, first: DefId, second: DefId) -> Diagnostic {
    let label = |id, text| program.label(id, program.definition(id).name.span, text);
    let name = name_with_arity(program.name(second), program.arity(second));
    let labels = vec![
        label(second, "this is never used"),
        label(first, "this counts"),
    ];
    let help = "remove or rename one of them".to_owned();
    warning(format!("`{name}` is defined twice"), labels, Some(help))
}

/// The one among `others` that `id` would clash with under the same name.
fn with_same_arity(program: &Program, others: &[DefId], id: DefId) -> Option<DefId> {
    let arity = program.arity(id);
    others
        .iter()
        .copied()
        .find(|&other| program.arity(other) == arity)
}

/// The state of resolving one module's imports.
struct Linker<'a> {
    program: &'a Program,
    module: &'a Module,
    /// What each module of the program defines itself.
    defined: &'a [NameTable],
    root: &'a Path,
    names: NameTable,
    /// Where each imported name came in, by its [`name_with_arity`].
    imported_at: BTreeMap<String, Span>,
    errors: Vec<Diagnostic>,
    has_unresolved_import: bool,
}

impl<'a> Linker<'a> {
    fn import(&mut self, import: &Import) {
        let Some(exports) = self.library(&import.path) else {
            return;
        };

        let Some(listed) = &import.names else {
            for (name, ids) in exports {
                self.add_names(name, ids, import.path.span);
            }
            return;
        };
        for item in listed {
            let new_name = item.new_name();
            match exports.get(&item.name.text) {
                Some(ids) => self.add_names(&new_name.text, ids, new_name.span),
                None => self.not_exported(&item.name, &import.path.text, exports),
            }
        }
    }

    /// What the library at `path` exports. It reports one that is missing or does not parse.
    fn library(&mut self, path: &Name) -> Option<&'a NameTable> {
        let name = format!("lib/{}", path.text);
        let modules = &self.program.modules;
        match modules.binary_search_by(|module| module.name.cmp(&name)) {
            Ok(index) if modules[index].syntax_errors.is_empty() => {
                return Some(&self.defined[index]);
            }
            Ok(_) => self.unresolved(
                format!("module `{name}` does not parse"),
                path.span,
                "imported here",
                format!("mend the errors in {} first", library_file(&path.text)),
            ),
            Err(_) => self.unresolved(
                format!("module `{name}` not found"),
                path.span,
                &format!("there is no {}", library_file(&path.text)),
                suggest_module(self.root, &path.text),
            ),
        }
        None
    }

    fn not_exported(&mut self, name: &Name, library: &str, exports: &NameTable) {
        let help = match nearest(&name.text, exports.keys().map(String::as_str)) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => "a module exports the functions and effects that it defines, not those it \
                     imports"
                .to_owned(),
        };
        let message = format!("`{}` not exported by `lib/{library}`", name.text);
        self.unresolved(message, name.span, "not defined there", help);
    }

    /// Reports an import that brings less than it should.
    fn unresolved(&mut self, message: String, at: Span, label: &str, help: String) {
        let label = self.module.source.label(at, label);
        self.errors.push(error(message, vec![label], Some(help)));
        self.has_unresolved_import = true;
    }

    /// Puts `ids` in scope as `name`, or reports the definitions that they clash with.
    fn add_names(&mut self, name: &str, ids: &[DefId], at: Span) {
        for &id in ids {
            let full_name = name_with_arity(name, self.program.arity(id));
            let same_name = self.names.entry(name.to_owned()).or_default();
            match with_same_arity(self.program, same_name, id) {
                Some(earlier) => self.conflict(name, &full_name, earlier, at),
                None => {
                    same_name.push(id);
                    self.imported_at.insert(full_name, at);
                }
            }
        }
    }

    fn conflict(&mut self, name: &str, full_name: &str, earlier: DefId, at: Span) {
        let source = &self.module.source;
        let this = source.label(at, format!("this brings in `{full_name}`"));
        let other = match self.imported_at.get(full_name) {
            Some(&span) => source.label(span, "already imported here"),
            None => {
                let span = self.program.definition(earlier).name.span;
                source.label(span, "also defined here")
            }
        };

        let message = format!("name conflict: `{full_name}`");
        let help =
            format!("list the names to import, and rename one: `import … {{ {name} as … }}`");
        self.errors
            .push(error(message, vec![this, other], Some(help)));
    }
}

/// `name/arity` for a function, and the name alone for an effect.
fn name_with_arity(name: &str, arity: Option<usize>) -> String {
    match arity {
        Some(arity) => format!("{name}/{arity}"),
        None => name.to_owned(),
    }
}

/// Advice for an import of `wanted`, which does not exist.
fn suggest_module(root: &Path, wanted: &str) -> String {
    let library = root.join("relux/lib");
    let files = modules_below(&library, &library);
    let paths = || files.iter().filter_map(|file| file.strip_suffix(".relux"));
    let in_other_folder = || paths().find(|path| last_segment(path) == last_segment(wanted));

    match nearest(wanted, paths()).or_else(in_other_folder) {
        Some(meant) => format!("did you mean `import {meant}`?"),
        None => "import paths start at `relux/lib`, wherever the importing file is".to_owned(),
    }
}

fn last_segment(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
