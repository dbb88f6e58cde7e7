//! What an area needs of the caller's machine, and a fleet must therefore be sent.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use relux_engine::{
    Needs, RUN_ARTIFACTS, SourceText, TEST_TMP, relative_path, text, variables_in_use,
};
use relux_model::plan::Capabilities;

use crate::area::Area;
use crate::config::Config;
use crate::definition::Definition;

/// What an area's configs and rules read and name. Files are paths from the area's root.
#[derive(Default)]
pub struct AreaNeeds {
    variables: BTreeSet<String>,
    configs: BTreeSet<String>,
    /// The files with the rules for logs. A job that lacked one would go by its exit code alone.
    rules: BTreeSet<String>,
    texts: Vec<SourceText<'static>>,
}

impl AreaNeeds {
    /// The needs of these tests of an area.
    pub(crate) fn of<'a>(area: &Area, tests: impl Iterator<Item = &'a Definition>) -> Self {
        let mut needs = Self::default();
        for config in [&area.config, &area.runconfigs] {
            needs.add_config(config, &area.root, &area.root);
        }
        for test in tests {
            needs.add_config(&test.config, &test.folder, &area.root);
            let rule_files = test.rule_files(&area.root);
            needs
                .rules
                .extend(rule_files.iter().map(|file| name_from(&area.root, file)));
        }

        // An agent sets those.
        needs
            .variables
            .retain(|name| !name.is_empty() && !name.starts_with("MT_"));
        needs
    }

    /// Adds a config whose commands run in `folder`, or in a copy of it.
    fn add_config(&mut self, config: &Config, folder: &Path, root: &Path) {
        self.variables.extend(config.variables_read.iter().cloned());
        for entry in config.entries_of(|_| true) {
            self.variables
                .extend(shell_variables(&entry.value).map(str::to_owned));
        }

        for file in &config.files_read {
            let name = name_from(root, file);
            self.configs.insert(name.clone());
            // It was read a moment ago. If it is gone, sending it fails.
            if let Ok(bytes) = text::read_bytes(file) {
                let lines = String::from_utf8_lossy(&bytes);
                let lines = Vec::from_iter(lines.lines().map(in_shell_form));
                self.texts.push(SourceText {
                    file: name,
                    text: lines.join("\n").into(),
                    is_inert: |line| line.starts_with(['#', '[']),
                    folders: vec![PathBuf::from(folder)],
                });
            }
        }
    }

    /// The same, in the terms that all formats share.
    pub fn borrowed(&self) -> Needs<'_> {
        Needs {
            sources: self.configs.clone(),
            read_later: self.rules.clone(),
            texts: self.texts.clone(),
            env_names: self.variables.iter().map(String::as_str).collect(),
            shell_names: BTreeSet::new(),
        }
    }

    /// What an agent must be able to do for these configs.
    pub(crate) fn capabilities(&self) -> Capabilities {
        let texts = self.texts.iter().map(|source| &*source.text);
        variables_in_use(&[RUN_ARTIFACTS, TEST_TMP], texts)
    }
}

fn name_from(root: &Path, file: &Path) -> String {
    relative_path(root, &relux_engine::normalise(file))
        .to_string_lossy()
        .into_owned()
}

/// The name after each `$` or `${` in `text`, which may be empty.
fn shell_variables(text: &str) -> impl Iterator<Item = &str> {
    let ends_name = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    text.split('$')
        .skip(1)
        .filter_map(move |rest| rest.trim_start_matches('{').split(ends_name).next())
}

/// A config's line as a shell would have it: `KEY value` as `KEY=value`, and `#{getenv NAME}` as
/// `${NAME}`.
fn in_shell_form(line: &str) -> String {
    let mut line = line.to_owned();
    for lookup in ["#{getenv ", "#{gv ", "#{rget ", "#{runconfigs-get "] {
        line = line.replace(lookup, "${");
    }
    if line.starts_with(|first: char| first.is_alphanumeric() || first == '_') {
        line = line.replacen(char::is_whitespace, "=", 1);
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_found_with_and_without_braces() {
        let names = Vec::from_iter(shell_variables("a $B_1/x ${C:-d} $(e)"));
        assert_eq!(names, ["B_1", "C", ""]);
    }

    #[test]
    fn a_line_is_given_as_a_shell_would_have_it() {
        assert_eq!(
            in_shell_form("APP #{getenv MT_RUN_AREA_HOME}/build/app -v"),
            "APP=${MT_RUN_AREA_HOME}/build/app -v"
        );
        assert_eq!(in_shell_form("  ./more lines"), "  ./more lines");
    }
}
