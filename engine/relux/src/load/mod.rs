//! From selected files to a [`Program`]: reads them and what they import, and chooses each one's
//! dialect.

mod file;
mod imports;
mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use relux_engine::discover::source_files;
use relux_model::diagnostic::Diagnostic;

use crate::dialect::{self, DialectChoice, DialectEvidence, Setting};
use crate::program::Program;
use file::ParsedFile;
pub(crate) use survey::Survey;

/// The extension of a module's file, without its dot.
pub(crate) const EXTENSION: &str = "relux";

/// A program, and what else was learnt while loading it.
pub(crate) struct LoadedProgram {
    /// The program. Its modules hold their own errors.
    pub program: Program,
    /// The warnings about whole files and definitions.
    pub warnings: Vec<Diagnostic>,
    /// Every file that had a say in the result, as a path from the root.
    pub files_read: BTreeSet<String>,
    /// The rest of the suite.
    pub survey: Survey,
    /// What the manifest's `default_language` did.
    pub default_role: DefaultRole,
}

/// What the manifest's `default_language` does to a program. An agent that does not know the key
/// can run the program unless the key is decisive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DefaultRole {
    /// Every file would be read the same without it.
    Unneeded,
    /// No file says otherwise, so `language` would do the same.
    Uniform,
    /// Some files go by it and some do not.
    Decisive,
}

/// Whether `file` is named like a Relux module.
pub(crate) fn is_source(file: &Path) -> bool {
    file.extension()
        .is_some_and(|extension| extension == EXTENSION)
}

/// Loads the `selected` files, which are paths from `root`, and all that they import.
pub(crate) fn load(root: &Path, selected: &BTreeSet<String>, setting: Setting) -> LoadedProgram {
    let files = read_with_imports(root, selected);
    let survey = Survey::new(root, &files);

    let mut asked_the_suite = false;
    let mut choose = |setting, own: &DialectEvidence| {
        dialect::choose(setting, own, || {
            asked_the_suite = true;
            survey.evidence()
        })
    };
    let choices: Vec<DialectChoice> = files
        .values()
        .map(|file| choose(setting, &file.evidence))
        .collect();
    let default_role = default_role(setting, &files, &choices, choose);

    let mut files_read: BTreeSet<String> = files.keys().cloned().collect();
    if asked_the_suite {
        files_read.extend(survey.parsable_files().iter().cloned());
    }

    let mut program = Program::default();
    let mut warnings = Vec::new();
    for (file, mut choice) in files.into_values().zip(choices) {
        warnings.extend(choice.warning.take());
        program.modules.push(file.into_module(choice));
    }
    program.modules.sort_by(|a, b| a.name.cmp(&b.name));
    imports::link(&mut program, root, &mut warnings);

    LoadedProgram {
        program,
        warnings,
        files_read,
        survey,
        default_role,
    }
}

/// The part that a default had in the `choices` for `files`.
fn default_role(
    setting: Setting,
    files: &BTreeMap<String, ParsedFile>,
    choices: &[DialectChoice],
    mut choose: impl FnMut(Setting, &DialectEvidence) -> DialectChoice,
) -> DefaultRole {
    let Setting::Default(default) = setting else {
        return DefaultRole::Unneeded;
    };
    let fits = |file: &ParsedFile| file.evidence.against(default).is_none();
    if files.values().all(fits) {
        return DefaultRole::Uniform;
    }

    for (file, choice) in files.values().zip(choices) {
        let without = choose(Setting::Unset, &file.evidence);
        let settles_equals = without.undecided.is_some() && choice.undecided.is_none();
        if without.dialect != choice.dialect || (settles_equals && file.has_bare_equals()) {
            return DefaultRole::Decisive;
        }
    }
    DefaultRole::Unneeded
}

/// The file that `import {path}` loads, as a path from the root.
fn library_file(path: &str) -> String {
    format!("relux/lib/{path}.relux")
}

fn read_with_imports(root: &Path, selected: &BTreeSet<String>) -> BTreeMap<String, ParsedFile> {
    let mut files = BTreeMap::new();
    let mut pending: Vec<String> = selected.iter().cloned().collect();
    while let Some(path) = pending.pop() {
        if files.contains_key(&path) {
            continue;
        }

        let file = ParsedFile::read(root, &path);
        for library in file.imported_files() {
            // A library that does not exist is reported when the imports are linked.
            let is_there = || {
                root.join(&library)
                    .metadata()
                    .is_ok_and(|found| !found.is_dir())
            };
            if !files.contains_key(&library) && is_there() {
                pending.push(library);
            }
        }
        files.insert(path, file);
    }
    files
}

/// The modules below `folder`, as paths from `base`. A folder that cannot be listed has none: a
/// suite need not have a library.
fn modules_below(base: &Path, folder: &Path) -> Vec<String> {
    let files = match source_files(folder, is_source) {
        Ok(files) => files,
        Err(error) => {
            tracing::debug!("cannot list {}: {error}", folder.display());
            return Vec::new();
        }
    };
    files
        .iter()
        .filter_map(|file| file.strip_prefix(base).ok()?.to_str())
        .map(str::to_owned)
        .collect()
}
