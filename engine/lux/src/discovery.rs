//! Which scripts a command line of `relux lux` selects, and which folder they belong to.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_engine::{NearestNames, normalise};
use relux_files::FileError;

use crate::logs::{CONFIG_LOG, ResultLevel};
use crate::pattern::{Pattern, PatternError};
use crate::rerun::{RerunError, scripts_to_repeat};
use crate::settings::Settings;

/// Why a command line selects no scripts, or none that can be sent elsewhere.
#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    /// The command line names nothing to run.
    #[error("No input files; name scripts, or folders of them")]
    NoInput,
    /// `--file_pattern` cannot be searched for.
    #[error("Bad argument: file_pattern; {0}")]
    FilePattern(PatternError),
    /// The folders have files, and `--file_pattern` leaves them all out.
    #[error("the file_pattern `{regex}` selects no script{nearest}")]
    NothingMatches {
        /// The pattern.
        regex: String,
        /// The names of the files that are most like it.
        nearest: NearestNames,
    },
    /// A script or a folder is missing.
    #[error("{error}{nearest}")]
    Missing {
        /// What the system said of it.
        error: FileError,
        /// The paths that are most like it.
        nearest: NearestNames,
    },
    /// A script or a folder cannot be looked at.
    #[error(transparent)]
    File(#[from] FileError),
    /// `--rerun` cannot tell which scripts to run.
    #[error(transparent)]
    Rerun(#[from] RerunError),
    /// The folder that would be sent is `/`.
    #[error("that would take the whole file system along; run it from the scripts' folder")]
    RootIsEverything,
    /// A script does not lie in the folder that would be sent.
    #[error(
        "{} lies outside {}, which is all that is taken along; run it from a folder above",
        script.display(),
        root.display()
    )]
    OutsideRoot {
        /// The script.
        script: PathBuf,
        /// The folder.
        root: PathBuf,
    },
}

/// Finds the scripts that the arguments select, as absolute paths and each once.
///
/// Arguments keep their order, and a folder gives its scripts sorted. With `--rerun`, the arguments
/// are log folders.
pub fn find_scripts(
    cwd: &Path,
    arguments: &[PathBuf],
    settings: &Settings,
) -> Result<Vec<PathBuf>, DiscoveryError> {
    let arguments = match settings.text("rerun") {
        "disable" if arguments.is_empty() => return Err(DiscoveryError::NoInput),
        "disable" => arguments.to_vec(),
        // The values that name no result, such as `enable`, select every script.
        least => {
            let least = ResultLevel::of(least).unwrap_or(ResultLevel::Success);
            scripts_to_repeat(least, cwd, arguments)?
        }
    };
    let regex = settings.text("file_pattern");
    let mut search = Search {
        pattern: Pattern::regex(regex).map_err(DiscoveryError::FilePattern)?,
        above: Vec::new(),
        passed_over: Vec::new(),
    };

    let mut scripts = Vec::new();
    let mut seen = HashSet::new();
    for argument in &arguments {
        let path = normalise(&cwd.join(argument));
        let metadata = path.metadata();
        let metadata = metadata.map_err(|cause| unusable_argument(cwd, argument, cause))?;
        let mut found = Vec::new();
        if metadata.is_dir() {
            search.enter(&path, &mut found)?;
        } else {
            found.push(path);
        }

        found.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
        for script in found {
            if seen.insert(script.clone()) {
                scripts.push(script);
            }
        }
    }

    // Without a pattern of the user's, folders that have no script are an empty suite.
    let is_filtered = settings.given("file_pattern").is_some();
    if scripts.is_empty() && is_filtered && !search.passed_over.is_empty() {
        return Err(DiscoveryError::NothingMatches {
            regex: regex.to_owned(),
            nearest: NearestNames::to(regex, search.passed_over),
        });
    }
    Ok(scripts)
}

/// The error for an argument that cannot be looked at. If it is missing, the error offers the names
/// in the last folder on the way to it.
fn unusable_argument(cwd: &Path, argument: &Path, cause: io::Error) -> DiscoveryError {
    let error = FileError::at(argument)(cause);
    if error.cause.kind() != io::ErrorKind::NotFound {
        return error.into();
    }

    let mut names = Vec::new();
    if let Some(folder) = argument.ancestors().find(|path| cwd.join(path).is_dir())
        && let Ok(entries) = cwd.join(folder).read_dir()
    {
        for entry in entries.flatten() {
            let path = folder.join(entry.file_name());
            // A link to nothing is listed, and is no help.
            if path != argument {
                names.push(path.to_string_lossy().into_owned());
            }
        }
    }
    let nearest = NearestNames::to(&argument.to_string_lossy(), names);
    DiscoveryError::Missing { error, nearest }
}

/// A search of folders for the files whose names match a pattern.
struct Search {
    pattern: Pattern,
    /// The real paths of the folders that lead to the present one.
    above: Vec<PathBuf>,
    /// The names of the files that did not match.
    passed_over: Vec<String>,
}

impl Search {
    /// Adds the scripts below `folder` to `found`. Links are followed, but not back into a folder
    /// that lies above.
    fn enter(&mut self, folder: &Path, found: &mut Vec<PathBuf>) -> Result<(), DiscoveryError> {
        let real = folder.canonicalize().map_err(FileError::at(folder))?;
        // A run directory has a folder named after each script.
        let is_inner_run_directory = !self.above.is_empty() && folder.join(CONFIG_LOG).exists();
        if self.above.contains(&real) || is_inner_run_directory {
            return Ok(());
        }

        self.above.push(real);
        for entry in fs::read_dir(folder).map_err(FileError::at(folder))? {
            let entry = entry.map_err(FileError::at(folder))?;
            let path = entry.path();
            if path.is_dir() {
                self.enter(&path, found)?;
                continue;
            }
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_script = self.pattern.is_in(&name);
            // One that is no regular file is taken too, and gets its error when it is read.
            if is_script.map_err(DiscoveryError::FilePattern)? {
                found.push(path);
            } else {
                self.passed_over.push(name);
            }
        }
        self.above.pop();
        Ok(())
    }
}

/// The root for scripts that have no `Relux.toml`: the Git checkout that `cwd` is in, or else
/// `cwd`.
/// Scripts reach for what lies round them, so a fleet is sent all of the project.
pub fn default_root(cwd: &Path) -> &Path {
    let checkout = cwd.ancestors().find(|folder| folder.join(".git").exists());
    checkout.unwrap_or(cwd)
}

/// Checks that the scripts can run from a copy of `root`, as they do on a fleet or in a sandbox.
pub fn check_root(root: &Path, scripts: &[PathBuf]) -> Result<(), DiscoveryError> {
    if root.parent().is_none() {
        return Err(DiscoveryError::RootIsEverything);
    }
    match scripts.iter().find(|script| !script.starts_with(root)) {
        Some(script) => Err(DiscoveryError::OutsideRoot {
            script: script.clone(),
            root: root.to_owned(),
        }),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_keep_their_order_and_folders_are_sorted() {
        let folder = tempfile::tempdir().unwrap();
        let cwd = folder.path();
        fs::create_dir_all(cwd.join("t/run")).unwrap();
        for name in [
            "z.lux",
            "b.lux",
            "a.lux",
            ".hidden.lux",
            "run/c.lux",
            "run/lux_config.log",
        ] {
            fs::write(cwd.join("t").join(name), "").unwrap();
        }

        let found = find_scripts(cwd, &["t/z.lux".into(), "t".into()], &Settings::default());
        let wanted = ["t/z.lux", "t/a.lux", "t/b.lux"].map(|name| cwd.join(name));
        assert_eq!(found.unwrap(), wanted);
    }

    #[test]
    fn a_root_holds_every_script_and_is_not_everything() {
        let scripts = [PathBuf::from("/r/a.lux")];
        let check = |root: &str| check_root(Path::new(root), &scripts);
        assert!(check("/r").is_ok());
        assert!(matches!(check("/"), Err(DiscoveryError::RootIsEverything)));
        assert!(matches!(
            check("/s"),
            Err(DiscoveryError::OutsideRoot { .. })
        ));
    }
}
