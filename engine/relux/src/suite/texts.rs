//! The texts in which a suite may name the files that it needs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use relux_engine::SourceText;

use crate::run::SuiteContext;

/// How the lines begin that name no file: comments, matches, fail patterns and headings.
const INERT_STARTS: [&str; 7] = ["//", "<", "!", "?", "\"\"\"", "test ", "import "];

/// The loaded modules, and the `.env` files.
pub(super) fn of<'a>(
    context: &'a SuiteContext,
    dotenv_files: &'a BTreeMap<PathBuf, String>,
) -> Vec<SourceText<'a>> {
    let modules = &context.program.modules;
    let all_folders: BTreeSet<PathBuf> = modules
        .iter()
        .map(|module| context.root.join(module.folder()))
        .collect();

    let mut texts = Vec::new();
    for module in modules {
        let source = &module.source;
        let mut folders = vec![context.cwd.clone()];
        // In a library, that is the folder of whichever test calls it.
        if source.text.contains("__RELUX_TEST_ROOT") {
            if source.file.starts_with("relux/tests/") {
                folders.push(context.root.join(module.folder()));
            } else {
                folders.extend(all_folders.iter().cloned());
            }
        }
        texts.push(SourceText {
            file: source.file.clone(),
            text: source.text.as_str().into(),
            is_inert: |line| INERT_STARTS.iter().any(|start| line.starts_with(start)),
            folders,
        });
    }

    for (file, text) in dotenv_files {
        texts.push(SourceText {
            file: file.display().to_string(),
            text: text.as_str().into(),
            is_inert: |line| line.starts_with('#'),
            folders: vec![context.cwd.clone()],
        });
    }
    texts
}
