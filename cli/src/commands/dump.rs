//! `relux dump`. The text is for people, and may change.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use relux_engine::{Admission, Format, Source, Suite, text};
use relux_lang::syntax::{self, Equals};
use relux_model::status::Status;

use crate::args::Dump;
use crate::console::{self, Diagnostics};
use crate::selection::{ProjectContext, caller_env};

pub fn dump(what: Dump) -> Result<Status> {
    let mut out = String::new();
    match what {
        Dump::Ir { files } => return resolved(&files),
        Dump::Tokens { file } => {
            let source = read(&file)?;
            for token in syntax::tokens(&source.text) {
                writeln!(
                    out,
                    "{:>5}  {:?}",
                    source.line_of(token.start),
                    source.slice(token)
                )?;
            }
        }
        Dump::Ast { file } => {
            let source = read(&file)?;
            let mut parsed = syntax::parse(&source.text, Equals::Reassigns);
            if parsed.evidence.only_08.is_some() {
                parsed = syntax::parse(&source.text, Equals::Asserts);
            }
            if let Some(error) = parsed.errors.first() {
                bail!(
                    "parse error in {}:{}: {}",
                    source.file,
                    source.line_of(error.span.start),
                    error.message
                );
            }
            writeln!(out, "{:#?}\n{:#?}", parsed.imports, parsed.definitions)?;
        }
    }
    console::print(&out);
    Ok(Status::Ok)
}

fn read(file: &Path) -> Result<Source> {
    let text =
        text::read_argument(file).with_context(|| format!("cannot read {}", file.display()))?;
    Ok(Source::new(file.display().to_string(), text))
}

fn resolved(files: &[PathBuf]) -> Result<Status> {
    let context = ProjectContext::open(None)?;
    let selection = context.select(files, &[])?;
    let ProjectContext { project, cwd } = &context;
    let suite = context.load(&selection, project.manifest.clone(), 1.0, caller_env())?;
    let mut out = String::new();
    let mut request = ProjectContext::request(&selection, project.manifest.clone(), 1.0);
    request
        .files
        .retain(|file| !relux_lux::Lux.owns(Path::new(file)));
    for (file, dialect) in
        relux_lang::ReluxSuite::load(&project.root, cwd, request, caller_env())?.dialects()
    {
        writeln!(out, "module {file}: dialect {dialect}")?;
    }
    for (index, test) in suite.tests().iter().enumerate() {
        let admission = match suite.admission(index) {
            Admission::Run(retry) => format!("runs, with up to {} retries", retry.times),
            Admission::Skip(_) => "skipped".to_owned(),
            Admission::Invalid(error) => format!("invalid: {}", error.message),
        };
        writeln!(out, "\ntest {:?} ({})\n  {admission}", test.name, test.id)?;
        for effect in &test.requirements.effects {
            writeln!(out, "  effect {effect}")?;
        }
        for condition in &test.requirements.conditions {
            writeln!(out, "  condition {condition}")?;
        }
    }
    console::print(&out);
    Diagnostics::new(&suite).show_findings();
    Ok(if selection.errors(&suite) == 0 {
        Status::Ok
    } else {
        Status::Failed
    })
}
