//! The environment that a test's markers see: the caller's, under `.env` files and the values of a matrix.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use relux_engine::rules::Combination;
use relux_engine::{Env, dotenv};
use relux_model::diagnostic::Diagnostic;

use super::LoadError;

#[derive(Clone)]
pub(super) struct BaseEnv {
    pub env: Env,
    /// The same for two tests only if their environments are.
    pub origin: String,
    /// The names that the suite sets in it.
    pub names_set: Arc<BTreeSet<String>>,
}

type Reader<'a> = &'a dyn Fn(&Path) -> Result<Option<String>, LoadError>;

/// Reads `.env` files, and remembers what it read.
pub(super) struct Dotenvs<'a> {
    root: &'a Path,
    read: Reader<'a>,
    pub files: BTreeMap<PathBuf, String>,
    /// The names that they read from the caller.
    pub references: BTreeSet<String>,
    pub warnings: Vec<Diagnostic>,
}

impl<'a> Dotenvs<'a> {
    pub fn new(root: &'a Path, read: Reader<'a>) -> Self {
        Self {
            root,
            read,
            files: BTreeMap::new(),
            references: BTreeSet::new(),
            warnings: Vec::new(),
        }
    }

    /// For the tests in `folder`, which is a path from the root.
    pub fn stack(
        &mut self,
        caller: &Env,
        folder: &Path,
        combination: &Combination,
    ) -> Result<BaseEnv, LoadError> {
        let (mut env, mut nearest_file, mut names_set) = (caller.clone(), None, BTreeSet::new());
        for file in folder
            .ancestors()
            .map(|folder| folder.join(".env"))
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            let Some(text) = (self.read)(&file)? else {
                continue;
            };
            let parsed = dotenv::parse(&text, &env);
            let parsed = parsed.map_err(|cause| LoadError::BadDotenv {
                file: self.root.join(&file),
                cause,
            })?;
            self.references.extend(
                parsed
                    .references
                    .into_iter()
                    .filter(|name| !names_set.contains(name)),
            );
            names_set.extend(parsed.variables.iter().map(|(name, _)| name.clone()));
            env = env.with(&file.to_string_lossy(), parsed.variables);
            nearest_file = Some(file.display().to_string());
            self.files.insert(file, text);
        }
        names_set.extend(combination.iter().map(|(name, _)| name.clone()));
        let values = combination
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        let origin = Vec::from_iter(nearest_file.into_iter().chain(values)).join(", ");
        Ok(BaseEnv {
            env: self.without_reserved(&env.with("the matrix", combination.clone())),
            origin,
            names_set: names_set.into(),
        })
    }

    fn without_reserved(&mut self, env: &Env) -> Env {
        let names = env
            .flatten()
            .into_iter()
            .filter_map(|(name, _)| name.to_str());
        let reserved: Vec<&str> = names
            .filter(|name| *name == "__RELUX" || name.starts_with("__RELUX_"))
            .collect();
        let warning = |name: &&str| {
            Some(format!(
                "reserved key {name} from {} is ignored",
                env.get_with_origin(name)?.1
            ))
        };
        self.warnings
            .extend(reserved.iter().filter_map(warning).map(crate::remark));
        env.without(reserved.into_iter().map(Into::into))
    }
}
