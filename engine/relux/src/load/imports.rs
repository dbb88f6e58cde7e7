//! Fills each module's table of names: its own definitions, then what it imports.

use std::collections::BTreeMap;
use std::path::Path;

use relux_engine::{Span, nearest};
use relux_model::diagnostic::Diagnostic;

use super::library_file;
use crate::error;
use crate::program::{DefId, Module, Program};
use crate::syntax::ast::{DefinitionKind, Import};

type Names = BTreeMap<String, Vec<DefId>>;

pub(super) fn link(program: &mut Program, root: &Path) {
    let defined: Vec<Names> = (0..program.modules.len())
        .map(|module| own_names(program, module))
        .collect();
    for (index, own) in defined.iter().enumerate() {
        let module = &program.modules[index];
        let mut linker = Linker {
            program,
            module,
            names: own.clone(),
            brought: BTreeMap::new(),
            errors: Vec::new(),
            lacks: false,
        };
        for import in &module.imports {
            linker.import(import, &defined, root);
        }
        let Linker {
            names,
            errors,
            lacks,
            ..
        } = linker;
        let module = &mut program.modules[index];
        (module.names, module.import_errors, module.lacks_module) = (names, errors, lacks);
    }
}

/// Of two definitions with one name and arity, the first counts.
fn own_names(program: &Program, module: usize) -> Names {
    let mut names = Names::new();
    for (index, definition) in program.modules[module].definitions.iter().enumerate() {
        if !matches!(definition.kind, DefinitionKind::Test(_)) {
            let (id, same_name) = (
                DefId { module, index },
                names.entry(definition.name.text.clone()).or_default(),
            );
            if same_name
                .iter()
                .all(|&earlier| program.arity(earlier) != program.arity(id))
            {
                same_name.push(id);
            }
        }
    }
    names
}

struct Linker<'a> {
    program: &'a Program,
    module: &'a Module,
    names: Names,
    /// Where each imported name and arity came in.
    brought: BTreeMap<(String, Option<usize>), Span>,
    errors: Vec<Diagnostic>,
    lacks: bool,
}

impl Linker<'_> {
    fn import(&mut self, import: &Import, defined: &[Names], root: &Path) {
        let (source, name) = (&self.module.source, format!("lib/{}", import.path.text));
        let found = self
            .program
            .modules
            .binary_search_by(|module| module.name.cmp(&name));
        let exports = match found.map(|index| (&self.program.modules[index], &defined[index])) {
            Ok((library, exports)) if library.syntax_errors.is_empty() => exports,
            Ok(_) => {
                let label = source.label(import.path.span, "imported here");
                let help = format!(
                    "mend the errors in {} first",
                    library_file(&import.path.text)
                );
                return self.lack(error(
                    format!("module `{name}` does not parse"),
                    vec![label],
                    Some(help),
                ));
            }
            Err(_) => {
                let label = source.label(
                    import.path.span,
                    format!("there is no {}", library_file(&import.path.text)),
                );
                let help = similar_module(root, &import.path.text);
                return self.lack(error(
                    format!("module `{name}` not found"),
                    vec![label],
                    Some(help),
                ));
            }
        };
        let Some(listed) = &import.names else {
            return exports
                .iter()
                .for_each(|(name, ids)| self.bring(name, ids, import.path.span));
        };
        for item in listed {
            if let Some(ids) = exports.get(&item.name.text) {
                self.bring(&item.new_name().text, ids, item.new_name().span);
                continue;
            }
            let help = match nearest(&item.name.text, exports.keys().map(String::as_str)) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => "a module exports the functions and effects that it defines, not those it imports".to_owned(),
            };
            let message = format!("`{}` not exported by `{name}`", item.name.text);
            self.lack(error(
                message,
                vec![source.label(item.name.span, "not defined there")],
                Some(help),
            ));
        }
    }

    fn lack(&mut self, error: Diagnostic) {
        self.errors.push(error);
        self.lacks = true;
    }

    fn bring(&mut self, name: &str, ids: &[DefId], at: Span) {
        let source = &self.module.source;
        for &id in ids {
            let (arity, same_name) = (
                self.program.arity(id),
                self.names.entry(name.to_owned()).or_default(),
            );
            let Some(&earlier) = same_name
                .iter()
                .find(|&&earlier| self.program.arity(earlier) == arity)
            else {
                same_name.push(id);
                self.brought.insert((name.to_owned(), arity), at);
                continue;
            };
            let other = match self.brought.get(&(name.to_owned(), arity)) {
                Some(&span) => source.label(span, "already imported here"),
                None => source.label(
                    self.program.definition(earlier).name.span,
                    "also defined here",
                ),
            };
            let full = arity.map_or(name.to_owned(), |arity| format!("{name}/{arity}"));
            let labels = vec![source.label(at, format!("this brings in `{full}`")), other];
            let help =
                format!("list the names to import, and rename one: `import … {{ {name} as … }}`");
            self.errors.push(error(
                format!("name conflict: `{full}`"),
                labels,
                Some(help),
            ));
        }
    }
}

fn similar_module(root: &Path, wanted: &str) -> String {
    let library = root.join("relux/lib");
    let files = relux_engine::discover::source_files(&library, crate::format::is_source)
        .unwrap_or_default();
    let paths = || {
        files.iter().filter_map(|file| {
            file.strip_prefix(&library)
                .ok()?
                .to_str()?
                .strip_suffix(".relux")
        })
    };
    let last = |path: &str| path.rsplit('/').next().map(str::to_owned);
    match nearest(wanted, paths()).or_else(|| paths().find(|path| last(path) == last(wanted))) {
        Some(meant) => format!("did you mean `import {meant}`?"),
        None => "import paths start at `relux/lib`, wherever the importing file is".to_owned(),
    }
}
