//! What `.gitignore` files say, for where git cannot be asked. In a source archive they still tell
//! build output from the rest.

use std::path::Path;
use std::rc::Rc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use relux_files::{FileError, refuse_special};

use super::error::{Result, SnapshotError};
use super::git::Git;

const FILE_NAME: &str = ".gitignore";

/// The rules that hold in one folder, the most specific last. Clones share them.
#[derive(Clone, Default)]
pub(super) struct IgnoreFiles(Vec<Rc<Gitignore>>);

impl IgnoreFiles {
    /// The rules that `folder` inherits from the user and from its `checkout`.
    pub fn above(folder: &Path, checkout: Option<&Path>) -> Result<Self> {
        let Some(checkout) = checkout else {
            return Ok(Self::default());
        };
        // A line that is no pattern is skipped, as git skips it.
        let (users, _bad_lines) = GitignoreBuilder::new(checkout).build_global();
        let mut rules = Self(vec![Rc::new(users)]);
        let git = Git {
            folder: checkout,
            may_answer: &|| false,
        };
        if let Some(file) = git
            .excludes_file()
            .filter(|file| file != Path::new("/dev/null"))
        {
            rules = rules.with(checkout, &checkout.join(file))?;
        }
        rules = rules.with(checkout, &checkout.join(".git/info/exclude"))?;

        let parents = Vec::from_iter(
            folder
                .ancestors()
                .skip(1)
                .take_while(|parent| parent.starts_with(checkout)),
        );
        for parent in parents.into_iter().rev() {
            rules = rules.inside(parent)?;
        }
        Ok(rules)
    }

    /// These rules, and those of `folder` itself.
    pub fn inside(&self, folder: &Path) -> Result<Self> {
        self.with(folder, &folder.join(FILE_NAME))
    }

    fn with(&self, folder: &Path, file: &Path) -> Result<Self> {
        let mut rules = self.clone();
        if file.exists() {
            refuse_special(file)
                .map_err(FileError::at(file))
                .map_err(SnapshotError::IgnoreFile)?;
            let mut builder = GitignoreBuilder::new(folder);
            if let Some(error) = builder.add(file) {
                tracing::debug!(%error, "a line of an ignore file is skipped");
            }
            rules.0.extend(builder.build().ok().map(Rc::new));
        }
        Ok(rules)
    }

    /// Whether they ignore the absolute `path`.
    pub fn ignore(&self, path: &Path, is_folder: bool) -> bool {
        let mut verdicts = self
            .0
            .iter()
            .rev()
            .map(|rules| rules.matched(path, is_folder));
        verdicts
            .find(|verdict| !verdict.is_none())
            .is_some_and(|verdict| verdict.is_ignore())
    }
}
