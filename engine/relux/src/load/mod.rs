//! From selected files to a [`Program`]: reads them and what they import, and chooses each one's
//! dialect.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use relux_engine::discover::source_files;
use relux_engine::manifest::Language;
use relux_engine::text::{self, TextError};
use relux_engine::{Source, Span, error};
use relux_model::diagnostic::{Diagnostic, Label};

use crate::dialect::{self, Dialect, DialectChoice, DialectEvidence};
use crate::program::{Module, Program};
use crate::syntax::{self, Equals, Parsed, SyntaxError};

/// The extension of a module's file, without its dot.
pub(crate) const EXTENSION: &str = "relux";

/// A program, and what else was learnt while loading it.
pub(crate) struct LoadedProgram {
    /// The program. Its modules hold their own errors.
    pub program: Program,
    /// The warnings about dialects.
    pub warnings: Vec<Diagnostic>,
    /// Every file that had a say in the result, as a path from the root.
    pub files_read: BTreeSet<String>,
}

/// A file that has been parsed before its dialect is known, with `NAME = expr` as a reassignment.
struct ParsedFile {
    source: Source,
    parsed: Result<Parsed, TextError>,
}

/// Whether `file` is named like a Relux module.
pub(crate) fn is_source(file: &Path) -> bool {
    file.extension()
        .is_some_and(|extension| extension == EXTENSION)
}

/// Loads the `selected` files, which are paths from `root`, and all that they import.
pub(crate) fn load(
    root: &Path,
    selected: &BTreeSet<String>,
    language: Option<Language>,
) -> LoadedProgram {
    let files = read_with_imports(root, selected);
    let mut files_read: BTreeSet<String> = files.keys().cloned().collect();

    let mut suite_evidence = None;
    let mut choices = Vec::new();
    let mut warnings = Vec::new();
    for file in files.values() {
        let mut choice = dialect::choose(language, file.evidence(), || {
            let gather = || gather_evidence(root, &files, &mut files_read);
            suite_evidence.get_or_insert_with(gather).clone()
        });
        if let Some(warning) = choice.warning.take() {
            warnings.push(warning);
        }
        choices.push(choice);
    }

    let mut program = Program::default();
    for (file, choice) in files.into_values().zip(choices) {
        program.modules.push(file.into_module(choice));
    }
    program.modules.sort_by(|a, b| a.name.cmp(&b.name));
    imports::link(&mut program, root);

    LoadedProgram {
        program,
        warnings,
        files_read,
    }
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
        if let Ok(parsed) = &file.parsed {
            for import in &parsed.imports {
                // A library that does not exist is reported when the imports are linked.
                let library = library_file(&import.path.text);
                if !files.contains_key(&library) && root.join(&library).is_file() {
                    pending.push(library);
                }
            }
        }
        files.insert(path, file);
    }
    files
}

/// The evidence of every parsable file in the suite, selected or not.
fn gather_evidence(
    root: &Path,
    loaded: &BTreeMap<String, ParsedFile>,
    files_read: &mut BTreeSet<String>,
) -> DialectEvidence {
    let mut all = DialectEvidence::default();
    for folder in ["relux/lib", "relux/tests"] {
        for path in modules_below(root, &root.join(folder)) {
            let file = match loaded.get(&path) {
                Some(file) => file,
                None => &ParsedFile::read(root, &path),
            };
            if file.is_parsable() {
                all.merge(file.evidence());
                files_read.insert(path);
            }
        }
    }
    all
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

impl ParsedFile {
    fn read(root: &Path, path: &str) -> Self {
        match text::read(&root.join(path)) {
            Ok(text) => Self {
                parsed: Ok(syntax::parse(&text, Equals::Reassigns)),
                source: Source::new(path.into(), text),
            },
            Err(error) => Self {
                parsed: Err(error),
                source: Source::new(path.into(), String::new()),
            },
        }
    }

    fn evidence(&self) -> DialectEvidence {
        match &self.parsed {
            Ok(parsed) => DialectEvidence::of(&self.source, &parsed.evidence),
            Err(_) => DialectEvidence::default(),
        }
    }

    /// Whether the file has no errors in some dialect that it may be in.
    fn is_parsable(&self) -> bool {
        let Ok(parsed) = &self.parsed else {
            return false;
        };
        if parsed.errors.is_empty() {
            return true;
        }
        let may_be_08 = parsed.evidence.only_08.is_some();
        may_be_08 && self.parse_as_08().errors.is_empty()
    }

    fn parse_as_08(&self) -> Parsed {
        syntax::parse(&self.source.text, Equals::Asserts)
    }

    /// Whether 0.8's meaning of `NAME = expr` could give another tree.
    fn may_differ_in_08(&self) -> bool {
        self.parsed
            .as_ref()
            .is_ok_and(|parsed| !parsed.ambiguous.is_empty() || !parsed.errors.is_empty())
    }

    /// The module that the file is in its chosen dialect, before its imports are linked.
    fn into_module(mut self, choice: DialectChoice) -> Module {
        if choice.dialect == Dialect::V08 && self.may_differ_in_08() {
            self.parsed = Ok(self.parse_as_08());
        }
        let Self { source, parsed } = self;
        let name = module_name(&source.file).to_owned();

        let mut syntax_errors = Vec::new();
        let mut parsed = match parsed {
            Ok(parsed) => parsed,
            Err(cause) => {
                let message = format!("cannot read `{}`: {cause}", source.file);
                syntax_errors.push(error(message, Vec::new(), None));
                Parsed::default()
            }
        };
        for error in parsed.errors {
            syntax_errors.push(syntax_error(&source, error));
        }
        if let Some(clash) = &choice.undecided {
            for &statement in &parsed.ambiguous {
                syntax_errors.push(ambiguity_error(&source, statement, clash));
            }
        }
        if parsed.has_gaps {
            parsed.definitions.clear();
        }

        Module {
            name,
            source,
            dialect: choice.dialect,
            imports: parsed.imports,
            definitions: parsed.definitions,
            syntax_errors,
            import_errors: Vec::new(),
            has_unresolved_import: false,
            names: BTreeMap::new(),
        }
    }
}

fn module_name(file: &str) -> &str {
    let name = file.strip_prefix("relux/").unwrap_or(file);
    name.strip_suffix(".relux").unwrap_or(name)
}

fn syntax_error(source: &Source, error: SyntaxError) -> Diagnostic {
    let mut labels = vec![source.label(error.span, error.message)];
    if let Some(related) = error.related {
        labels.push(source.label(related.span, related.text));
    }
    parse_error(source, labels, error.help)
}

/// The error for a `NAME = expr` whose meaning nothing decides.
fn ambiguity_error(source: &Source, statement: Span, clash: &[Label]) -> Diagnostic {
    let problem = "this could be a reassignment (before 0.8) or an assertion (0.8)";
    let mut labels = vec![source.label(statement, problem)];
    labels.extend_from_slice(clash);

    let text = source.slice(statement);
    let name = text.split('=').next().unwrap_or(text).trim();
    let help = format!(
        "say which at the top of Relux.toml: with `language = \"0.8\"` it checks the value of \
         `{name}`, and with `language = \"0.7\"` or `\"0.4\"` it changes it"
    );
    parse_error(source, labels, Some(help))
}

/// An error whose message is the text of its first label, which then does not repeat it.
fn parse_error(source: &Source, labels: Vec<Label>, help: Option<String>) -> Diagnostic {
    let module = module_name(&source.file);
    let message = format!("parse error in `{module}`: {}", labels[0].text);
    let mut diagnostic = error(message, labels, help);
    diagnostic.labels[0].text.clear();
    diagnostic
}
