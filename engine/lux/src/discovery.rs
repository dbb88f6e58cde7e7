//! Which scripts a command line of `relux lux` selects, and which folder they belong to.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use relux_engine::normalise;
use relux_files::FileError;

use crate::logs::{self, CONFIG_LOG, CaseResult, LogError, LogFolder, ResultLevel, SUMMARY_LOG};
use crate::pattern::{Pattern, PatternError};
use crate::settings::Settings;

/// Why a command line selects no scripts, or none that can be sent elsewhere.
#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    /// The command line names nothing to run.
    #[error("No input files; name scripts, or folders of them")]
    NoInput,
    /// `--file_pattern` is not a valid regex.
    #[error("Bad argument: file_pattern; {0}")]
    FilePattern(PatternError),
    /// A script or a folder is missing, or cannot be searched.
    #[error(transparent)]
    File(#[from] FileError),
    /// A folder that `--rerun` is to search is missing, or cannot be searched.
    #[error("there is no run to take the scripts from")]
    NoEarlierRun(#[source] FileError),
    /// This folder, which `--rerun` has searched, holds no run.
    #[error("there is no {SUMMARY_LOG} in {}", .0.display())]
    NoSummary(PathBuf),
    /// A run that `--rerun` has found cannot be read.
    #[error(transparent)]
    EarlierRun(#[from] LogError),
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
            recorded_scripts(least, cwd, arguments)?
        }
    };
    let pattern =
        Pattern::regex(settings.text("file_pattern")).map_err(DiscoveryError::FilePattern)?;

    let mut scripts = Vec::new();
    let mut seen = HashSet::new();
    for argument in &arguments {
        let path = normalise(&cwd.join(argument));
        let mut found = Vec::new();
        if path.metadata().map_err(FileError::at(argument))?.is_dir() {
            search(&path, &pattern, &mut Vec::new(), &mut found)?;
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
    Ok(scripts)
}

/// Adds the scripts below `folder` to `found`. Links are followed, but not back into one of the
/// folders `above`.
fn search(
    folder: &Path,
    pattern: &Pattern,
    above: &mut Vec<PathBuf>,
    found: &mut Vec<PathBuf>,
) -> Result<(), FileError> {
    let real = folder.canonicalize().map_err(FileError::at(folder))?;
    // A run directory has a folder named after each script.
    let is_inner_run_directory = !above.is_empty() && folder.join(CONFIG_LOG).exists();
    if above.contains(&real) || is_inner_run_directory {
        return Ok(());
    }

    above.push(real);
    for entry in fs::read_dir(folder).map_err(FileError::at(folder))? {
        let entry = entry.map_err(FileError::at(folder))?;
        let path = entry.path();
        if path.is_dir() {
            search(&path, pattern, above, found)?;
        } else if pattern.is_in(&entry.file_name().to_string_lossy()) && path.is_file() {
            found.push(path);
        }
    }
    above.pop();
    Ok(())
}

/// The scripts that the log folders, or else the latest run, have recorded at `least` or worse.
/// They come sorted, and each once.
fn recorded_scripts(
    least: ResultLevel,
    cwd: &Path,
    folders: &[PathBuf],
) -> Result<Vec<PathBuf>, DiscoveryError> {
    let latest = [LogFolder::latest(cwd)];
    let sources = if folders.is_empty() { &latest } else { folders };

    let mut scripts = BTreeSet::new();
    for source in sources {
        let runs = logs::find_runs(source).map_err(DiscoveryError::NoEarlierRun)?;
        if runs.is_empty() {
            return Err(DiscoveryError::NoSummary(source.clone()));
        }
        for folder in runs {
            let summary = logs::read(&folder)?;
            for case in CaseResult::all_in(&summary).filter(|case| case.level() >= least) {
                // The checkout may be in another place than it was.
                let here = cwd.join(case.path());
                let script = if here.exists() {
                    here
                } else {
                    case.script().to_owned()
                };
                scripts.insert(script.into_os_string());
            }
        }
    }
    Ok(scripts.into_iter().map(PathBuf::from).collect())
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
