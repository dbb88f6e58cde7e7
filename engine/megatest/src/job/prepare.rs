//! What comes before a job's first command: its testconfig, `[skip]`, and its folder. All of this
//! blocks.

use std::env::{JoinPathsError, join_paths, split_paths};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use relux_engine::Env;
use relux_files::{FileError, copy_folder};
use relux_model::RelPath;

use super::{JobError, LAUNCH_LOG};
use crate::area::Area;
use crate::config::{ConfigError, Entry, seconds};
use crate::definition::{Definition, DefinitionError};
use crate::items::Item;
use crate::load_spec::JobSpec;
use crate::records::{COMPLETED, JobKey, JobRecord, RecordStore, now};
use crate::{own_folder, shell};

/// `megatest.sh` leaves these variables to whoever sources it.
const USER_VARIABLES: [&str; 9] = [
    "USER",
    "HOME",
    "DISPLAY",
    "LS_COLORS",
    "XKEYSYMDB",
    "EDITOR",
    "MAKEFLAGS",
    "MAKEF",
    "MAKEOVERRIDES",
];

/// What preparing a job has come to.
pub(crate) enum Prepared {
    /// Its commands can be run.
    Ready(Box<ReadyJob>),
    /// This condition of `[skip]` holds.
    Skipped(String),
    /// Its testconfig cannot be used with this item's variables, for this reason.
    Invalid(String),
}

/// A job that has its folder.
pub(crate) struct ReadyJob {
    /// Its test, as read with the item's variables.
    pub test: Definition,
    /// The variables of its commands.
    pub env: Env,
    /// The real path of the folder that its commands run in.
    pub folder: PathBuf,
}

/// Why a job has no variables to run with. The job then fails.
#[derive(Debug, thiserror::Error)]
enum EnvError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Definition(#[from] DefinitionError),
    /// The area's path has a `:`.
    #[error(transparent)]
    SearchPath(#[from] JoinPathsError),
}

/// Reads a job's testconfig and, unless the job is skipped, makes its folder. `secrets` names the
/// variables that must not be written to a file.
pub(crate) fn prepare(
    area: &Area,
    job: &JobSpec,
    secrets: &[String],
    records: &RecordStore,
) -> Result<Prepared, JobError> {
    let key = area.key(&job.test, &job.item.path());
    let (test, env) = match read_test(area, job) {
        Ok(read) => read,
        Err(error) => return Ok(Prepared::Invalid(error.to_string())),
    };
    for condition in test.config.entries("skip") {
        if skip_holds(condition, &test.folder, &env, &key, records)? {
            let Entry { key, value, .. } = condition;
            let reason = format!("{}: {key} {value}", condition.location);
            return Ok(Prepared::Skipped(reason));
        }
    }

    let folder = area.make_folder(&key, Some(&test.config))?;
    copy_folder(&test.folder, &folder, copy_file)?;
    for script in test.config.entries("scripts") {
        let Ok(name) = RelPath::new(&script.key) else {
            let reason = format!("{}: that is no file's name", script.location);
            return Ok(Prepared::Invalid(reason));
        };
        replace_file(&folder.join(name), &format!("{}\n", script.value), 0o755)?;
    }

    let env = env.with("megatest", [("PWD", &folder)]);
    replace_file(&folder.join("megatest.sh"), &exports(&env, secrets), 0o644)?;
    let launch_log = folder.join(LAUNCH_LOG);
    File::options()
        .append(true)
        .create(true)
        .open(&launch_log)
        .map_err(FileError::at(&launch_log))?;
    Ok(Prepared::Ready(Box::new(ReadyJob { test, env, folder })))
}

/// Reads the testconfig with the item's variables, and finds those of the job's commands.
fn read_test(area: &Area, job: &JobSpec) -> Result<(Definition, Env), EnvError> {
    let test = area.define(&job.test, &area.root.join(&job.source), &job.item)?;
    test.check(&area.root)?;
    let env = command_env(area, &test, &job.item)?;
    Ok((test, env))
}

/// The job's variables, with our `megatest` first on the `PATH`.
fn command_env(area: &Area, test: &Definition, item: &Item) -> Result<Env, EnvError> {
    let env = area.job_env(test, item)?;
    let mut folders = vec![own_folder::bin(&area.root)];
    folders.extend(split_paths(env.get("PATH").unwrap_or_default()));
    Ok(env.with("megatest", [("PATH", join_paths(folders)?)]))
}

/// Whether a line of `[skip]` holds. Its paths are relative to `source`, the test's own folder.
fn skip_holds(
    condition: &Entry,
    source: &Path,
    env: &Env,
    job: &JobKey,
    records: &RecordStore,
) -> Result<bool, JobError> {
    let value = &condition.value;
    Ok(match condition.key.as_str() {
        // An expansion that gave nothing must not skip the job.
        "fileexists" | "filenotexists" | "script" if value.is_empty() => false,
        "fileexists" => exists(&source.join(value))?,
        "filenotexists" => !exists(&source.join(value))?,
        "script" => {
            let file = source.join(value);
            let command = if file.is_file() {
                &shell::quote(&file.to_string_lossy())
            } else {
                value
            };
            shell::run(command, source, env)?.code == 0
        }
        "prevrunning" => {
            let others = records.in_other_runs(job)?;
            others.iter().any(JobRecord::is_running)
        }
        "rundelay" => {
            let delay = seconds(value).unwrap_or(0);
            let others = records.in_other_runs(job)?;
            others.iter().any(|other| has_run_within(other, delay))
        }
        _ => false,
    })
}

/// Whether there is such a file. It is an error if this host cannot tell.
fn exists(path: &Path) -> Result<bool, FileError> {
    match path.try_exists() {
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => Ok(false),
        known => known.map_err(FileError::at(path)),
    }
}

/// Whether the job started in the last so many seconds, and ended in a way that `rundelay` counts.
fn has_run_within(record: &JobRecord, seconds: u64) -> bool {
    record.state == COMPLETED
        && matches!(record.status.as_str(), "PASS" | "FAIL" | "ABORT")
        && now().saturating_sub(record.started) < seconds
}

/// A real copy, since the job may change it.
fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    fs::copy(from, to)?;
    Ok(())
}

/// Writes a file, but never through a link that the test's folder has brought.
fn replace_file(file: &Path, text: &str, mode: u32) -> Result<(), FileError> {
    // Mostly there is nothing to remove.
    let _ = fs::remove_file(file);
    if let Some(parent) = file.parent() {
        fs::create_dir_all(parent).map_err(FileError::at(parent))?;
    }
    fs::write(file, text).map_err(FileError::at(file))?;
    fs::set_permissions(file, Permissions::from_mode(mode)).map_err(FileError::at(file))
}

/// The text of `megatest.sh`, which gives a shell the job's variables.
fn exports(env: &Env, secrets: &[String]) -> String {
    let mut script = String::new();
    for (name, value) in env.flatten() {
        let Some(name) = name.to_str().filter(|name| is_shell_name(name)) else {
            continue;
        };
        let is_secret = secrets.iter().any(|secret| secret == name);
        if !is_secret && !USER_VARIABLES.contains(&name) {
            let value = shell::quote(&value.to_string_lossy());
            script += &format!("export {name}={value}\n");
        }
    }
    script
}

fn is_shell_name(name: &str) -> bool {
    name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn megatest_sh_has_no_secrets_and_nothing_of_the_user() {
        let variables = [("A", "x y"), ("HOME", "/h"), ("KEY", "k"), ("a.b", "1")];
        let env = Env::new("test", []).with("test", variables);
        assert_eq!(exports(&env, &["KEY".to_owned()]), "export A='x y'\n");
    }
}
