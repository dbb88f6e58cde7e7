//! The environment that a test's markers see: the caller's, under `.env` files and the values of a
//! matrix.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::dotenv::CutReference;
use relux_engine::manifest::{Lint, Lints};
use relux_engine::rules::Combination;
use relux_engine::{Env, dotenv, lint_diagnostic, remark};
use relux_model::diagnostic::Diagnostic;

use super::LoadError;

/// The environment that the tests of one folder share, in one combination of a matrix.
pub(super) struct BaseEnv {
    /// The variables.
    pub env: Env,
    /// Where they come from, in words that are the same for two tests only if their environments
    /// are.
    pub origin: String,
    /// The names that the suite sets in it.
    pub names_set: Arc<BTreeSet<String>>,
    /// The named warnings about its `.env` files, and the errors for those that are denied.
    pub traps: Vec<Diagnostic>,
}

/// A function that gives the text of the `.env` file at a path from the root, if there is one.
pub(super) type ReadDotenv<'a> = &'a dyn Fn(&Path) -> Result<Option<String>, LoadError>;

/// A reader of `.env` files, which remembers what it read.
pub(super) struct Dotenvs<'a> {
    root: &'a Path,
    read: ReadDotenv<'a>,
    lints: &'a Lints,
    /// The text of each file, by its path from the root.
    pub files: BTreeMap<PathBuf, String>,
    /// The names that the files read from the caller's environment.
    pub references: BTreeSet<String>,
    /// The warnings about what is ignored in them.
    pub warnings: Vec<Diagnostic>,
}

impl<'a> Dotenvs<'a> {
    /// A reader that has read nothing yet.
    pub fn new(root: &'a Path, read: ReadDotenv<'a>, lints: &'a Lints) -> Self {
        Self {
            root,
            read,
            lints,
            files: BTreeMap::new(),
            references: BTreeSet::new(),
            warnings: Vec::new(),
        }
    }

    /// The environment of the tests in `folder`, which is a path from the root. Each `.env` file on
    /// the way down to it overrides those above, and the matrix overrides them all.
    pub fn base_env(
        &mut self,
        caller: &Env,
        folder: &Path,
        combination: &Combination,
    ) -> Result<BaseEnv, LoadError> {
        let mut env = caller.clone();
        let mut names_set = BTreeSet::new();
        let mut nearest_file = None;
        let mut traps = Vec::new();

        let innermost_first: Vec<&Path> = folder.ancestors().collect();
        for folder in innermost_first.into_iter().rev() {
            let file = folder.join(".env");
            let Some(text) = (self.read)(&file)? else {
                self.warn_if_broken_link(&file);
                continue;
            };
            let parsed = dotenv::parse(&text, &env).map_err(|cause| LoadError::BadDotenv {
                file: self.root.join(&file),
                cause,
            })?;

            for cut in &parsed.cut_references {
                let trap = self.cut_reference(&file, cut);
                if let Some(trap) = trap.filter(|trap| !traps.contains(trap)) {
                    traps.push(trap);
                }
            }
            for line in parsed.lines_with_stray_dollars {
                self.warnings.push(remark(format!(
                    "{}:{line}: a `$` there reads no variable, and gives nothing; only `$NAME` and \
                     `${{NAME}}` are expanded, and `\\$` is a dollar sign",
                    file.display()
                )));
            }
            for name in parsed.references {
                if !names_set.contains(&name) {
                    self.references.insert(name);
                }
            }
            names_set.extend(parsed.variables.iter().map(|(name, _)| name.clone()));
            env = env.with(&file.to_string_lossy(), parsed.variables);
            nearest_file = Some(file.display().to_string());
            self.files.insert(file, text);
        }

        let mut origins: Vec<String> = nearest_file.into_iter().collect();
        for (name, value) in combination {
            names_set.insert(name.clone());
            origins.push(format!("{name}={value}"));
        }
        let env = env.with("the matrix", combination.clone());

        Ok(BaseEnv {
            env: self.without_reserved(&env),
            origin: origins.join(", "),
            names_set: names_set.into(),
            traps,
        })
    }

    /// What is to be said about a name in `file` that an underscore has cut.
    fn cut_reference(&self, file: &Path, cut: &CutReference) -> Option<Diagnostic> {
        let place = format!("{}:{}", file.display(), cut.line);
        let name = cut.meant.as_deref().unwrap_or("SOME_NAME");
        let subject = match &cut.meant {
            Some(name) => format!("`${name}`"),
            None => "a name after `$`".to_owned(),
        };
        let problem = format!("{place}: {subject} is cut at its first underscore");
        let cure = format!("put braces round the name, as in `${{{name}}}`");
        let lint = Lint::DotenvUnderscore;
        lint_diagnostic(self.lints, lint, &problem, Vec::new(), &cure)
    }

    /// Warns of a `.env` that is a link to nothing. Markers may skip tests for want of its values.
    fn warn_if_broken_link(&mut self, file: &Path) {
        let path = self.root.join(file);
        if path.is_symlink() && !path.exists() {
            let message = format!("{} is a link to nothing, and is ignored", file.display());
            self.warnings.push(remark(message));
        }
    }

    /// Removes the names that the interpreter keeps for its own variables, with a warning for each.
    fn without_reserved(&mut self, env: &Env) -> Env {
        let reserved: Vec<&str> = env
            .flatten()
            .into_iter()
            .filter_map(|(name, _)| name.to_str())
            .filter(|name| *name == "__RELUX" || name.starts_with("__RELUX_"))
            .collect();

        for name in &reserved {
            if let Some((_, origin)) = env.get_with_origin(name) {
                let message = format!("reserved key {name} from {origin} is ignored");
                self.warnings.push(remark(message));
            }
        }
        env.without(reserved.into_iter().map(Into::into))
    }
}
