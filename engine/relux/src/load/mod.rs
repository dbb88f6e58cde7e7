//! From selected files to a [`Program`]: reads them and what they import, and settles each one's dialect.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use relux_engine::manifest::Language;
use relux_engine::text::{self, TextError};
use relux_engine::{Source, Span};
use relux_model::diagnostic::{Diagnostic, Label};

use crate::dialect::{self, Dialect, Questions};
use crate::program::{Module, Program};
use crate::syntax::{self, Equals, Parsed, SyntaxError};

pub(crate) struct Loaded {
    pub program: Program,
    pub warnings: Vec<Diagnostic>,
    /// Every file that had a say in the result, as a path from the root.
    pub files_read: BTreeSet<String>,
}

struct File {
    source: Source,
    parsed: Result<Parsed, TextError>,
}

pub(crate) fn load(root: &Path, selected: &BTreeSet<String>, language: Option<Language>) -> Loaded {
    let files = read_with_imports(root, selected);
    let mut files_read: BTreeSet<String> = files.keys().cloned().collect();
    let mut suite_evidence = None;
    let mut settle = |file: &File| {
        let own = file
            .parsed
            .as_ref()
            .map(|parsed| Questions::of(&file.source, &parsed.evidence))
            .unwrap_or_default();
        let suite = || {
            suite_evidence
                .get_or_insert_with(|| gather_evidence(root, &files, &mut files_read))
                .clone()
        };
        dialect::settle(language, own, suite)
    };
    let mut dialects: Vec<dialect::Settled> = files.values().map(&mut settle).collect();
    let warnings = dialects
        .iter_mut()
        .filter_map(|settled| settled.warning.take())
        .collect();
    let mut modules: Vec<Module> = files
        .into_values()
        .zip(dialects)
        .map(|(file, it)| module(file, it))
        .collect();
    modules.sort_by(|a, b| a.name.cmp(&b.name));
    let mut program = Program {
        modules,
        resets: BTreeMap::new(),
    };
    imports::link(&mut program, root);
    Loaded {
        program,
        warnings,
        files_read,
    }
}

fn library_file(import: &str) -> String {
    format!("relux/lib/{import}.relux")
}

fn read_with_imports(root: &Path, selected: &BTreeSet<String>) -> BTreeMap<String, File> {
    let mut files = BTreeMap::new();
    let mut pending: Vec<String> = selected.iter().cloned().collect();
    while let Some(path) = pending.pop() {
        if files.contains_key(&path) {
            continue;
        }
        let file = read(root, &path);
        let imported = file
            .parsed
            .iter()
            .flat_map(|parsed| &parsed.imports)
            .map(|it| library_file(&it.path.text));
        pending
            .extend(imported.filter(|path| !files.contains_key(path) && root.join(path).is_file()));
        files.insert(path, file);
    }
    files
}

fn read(root: &Path, path: &str) -> File {
    match text::read(&root.join(path)) {
        Ok(text) => File {
            parsed: Ok(syntax::parse(&text, Equals::Reassigns)),
            source: Source::new(path.into(), text),
        },
        Err(error) => File {
            parsed: Err(error),
            source: Source::new(path.into(), String::new()),
        },
    }
}

/// The evidence of every parsable file in the suite, selected or not.
fn gather_evidence(
    root: &Path,
    loaded: &BTreeMap<String, File>,
    files_read: &mut BTreeSet<String>,
) -> Questions {
    let mut all = Questions::default();
    let folders = ["relux/lib", "relux/tests"].map(|folder| {
        relux_engine::discover::source_files(&root.join(folder), crate::format::is_source)
    });
    for path in folders
        .iter()
        .flatten()
        .flatten()
        .filter_map(|path| path.strip_prefix(root).ok()?.to_str())
    {
        let mut unselected = None;
        let file = loaded
            .get(path)
            .unwrap_or_else(|| unselected.insert(read(root, path)));
        if let Some(parsed) = file
            .parsed
            .as_ref()
            .ok()
            .filter(|parsed| is_parsable(&file.source, parsed))
        {
            all.absorb(Questions::of(&file.source, &parsed.evidence));
            files_read.insert(path.to_owned());
        }
    }
    all
}

fn is_parsable(source: &Source, parsed: &Parsed) -> bool {
    parsed.errors.is_empty()
        || parsed.evidence.only_08.is_some()
            && syntax::parse(&source.text, Equals::Asserts)
                .errors
                .is_empty()
}

fn module(File { source, parsed }: File, settled: dialect::Settled) -> Module {
    let name = source.file.strip_prefix("relux/").unwrap_or(&source.file);
    let name = name.strip_suffix(".relux").unwrap_or(name).to_owned();
    let (mut parsed, mut syntax_errors) = match parsed {
        Ok(parsed)
            if settled.dialect == Dialect::V08
                && !(parsed.ambiguous.is_empty() && parsed.errors.is_empty()) =>
        {
            (syntax::parse(&source.text, Equals::Asserts), Vec::new())
        }
        Ok(parsed) => (parsed, Vec::new()),
        Err(error) => {
            let message = format!("cannot read `{}`: {error}", source.file);
            (
                Parsed::default(),
                vec![crate::error(message, Vec::new(), None)],
            )
        }
    };
    let mut report = |labels: Vec<Label>, help: Option<String>| {
        let message = format!("parse error in `{name}`: {}", labels[0].text);
        let mut error = crate::error(message, labels, help);
        error.labels[0].text.clear();
        syntax_errors.push(error);
    };
    for SyntaxError {
        span,
        message,
        help,
        related,
    } in parsed.errors
    {
        report(
            [(span, message)]
                .into_iter()
                .chain(related)
                .map(|(at, text)| source.label(at, text))
                .collect(),
            help,
        );
    }
    for (clash, &span) in settled
        .undecided
        .iter()
        .flat_map(|clash| parsed.ambiguous.iter().map(move |it| (clash, it)))
    {
        let label = source.label(
            span,
            "this could be a reassignment (before 0.8) or an assertion (0.8)",
        );
        report(
            [label].into_iter().chain(clash.iter().cloned()).collect(),
            Some(ambiguity_help(&source, span)),
        );
    }
    if parsed.has_gaps {
        parsed.definitions.clear();
    }
    Module {
        name,
        source,
        dialect: settled.dialect,
        imports: parsed.imports,
        definitions: parsed.definitions,
        syntax_errors,
        import_errors: Vec::new(),
        lacks_module: false,
        names: BTreeMap::new(),
    }
}

fn ambiguity_help(source: &Source, statement: Span) -> String {
    let name = source
        .slice(statement)
        .split('=')
        .next()
        .unwrap_or("")
        .trim();
    format!(
        "say which at the top of Relux.toml: with `language = \"0.8\"` it checks the value of `{name}`, and with \
         `language = \"0.7\"` or `\"0.4\"` it changes it"
    )
}
