//! One file, from its text to a module.

use std::collections::BTreeMap;
use std::path::Path;

use relux_engine::text::{self, TextError};
use relux_engine::{Source, Span, error};
use relux_model::diagnostic::{Diagnostic, Label};

use super::library_file;
use crate::dialect::{Dialect, DialectChoice, DialectEvidence};
use crate::program::Module;
use crate::syntax::ast::DefinitionKind;
use crate::syntax::{self, Equals, Parsed, SyntaxError};

/// A file that has been parsed before its dialect is known, with `NAME = expr` as a reassignment.
pub(super) struct ParsedFile {
    source: Source,
    parsed: Result<Parsed, TextError>,
    /// What its syntax says of its dialect.
    pub evidence: DialectEvidence,
}

impl ParsedFile {
    /// Reads the file at `path` from the root. A file that cannot be read has no evidence.
    pub fn read(root: &Path, path: &str) -> Self {
        match text::read(&root.join(path)) {
            Ok(text) => {
                let parsed = syntax::parse(&text, Equals::Reassigns);
                let source = Source::new(path.into(), text);
                Self {
                    evidence: DialectEvidence::of(&source, &parsed.evidence),
                    parsed: Ok(parsed),
                    source,
                }
            }
            Err(error) => Self {
                parsed: Err(error),
                source: Source::new(path.into(), String::new()),
                evidence: DialectEvidence::default(),
            },
        }
    }

    /// The files that it imports, as paths from the root. They need not exist.
    pub fn imported_files(&self) -> impl Iterator<Item = String> {
        let imports = self.parsed.iter().flat_map(|parsed| &parsed.imports);
        imports.map(|import| library_file(&import.path.text))
    }

    /// Whether it defines a test.
    pub fn has_tests(&self) -> bool {
        let mut definitions = self.parsed.iter().flat_map(|parsed| &parsed.definitions);
        definitions.any(|definition| matches!(definition.kind, DefinitionKind::Test(_)))
    }

    /// Whether it has a statement `NAME = expr`.
    pub fn has_bare_equals(&self) -> bool {
        let parsed = self.parsed.as_ref();
        parsed.is_ok_and(|parsed| !parsed.ambiguous.is_empty())
    }

    /// Whether the file has no errors in some dialect that it may be in.
    pub fn is_parsable(&self) -> bool {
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
    pub fn into_module(mut self, choice: DialectChoice) -> Module {
        let mut bare_equals = match &self.parsed {
            Ok(parsed) => parsed.ambiguous.clone(),
            Err(_) => Vec::new(),
        };
        if choice.dialect == Dialect::V08 && self.may_differ_in_08() {
            self.parsed = Ok(self.parse_as_08());
        }
        let Self {
            source,
            parsed,
            evidence,
        } = self;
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
            for statement in bare_equals.drain(..) {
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
            evidence,
            bare_equals,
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
