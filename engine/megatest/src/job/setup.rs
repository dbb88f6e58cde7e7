//! What comes before a job's first command: its testconfig, `[skip]`, and its folder. All of it blocks.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use relux_engine::Env;
use relux_files::copy_folder;
use relux_model::RelPath;
use relux_model::plan::TestIndex;

use crate::area::OWN_FOLDER;
use crate::config::{Entry, seconds};
use crate::definition::Definition;
use crate::records::{self, COMPLETED, Key, Records};
use crate::{MegatestSuite, shell};

/// `megatest.sh` leaves these to whoever sources it.
const OF_THE_USER: [&str; 9] = [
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

pub(super) struct Ready {
    pub test: Definition,
    pub env: Env,
    pub folder: PathBuf,
}

pub(super) enum Due {
    Run(Box<Ready>),
    Skip(String),
    /// Its testconfig cannot be used with this item's variables.
    Fail(String),
}

/// An error is the host's fault.
pub(super) fn prepare(suite: &MegatestSuite, job: TestIndex, records: &Records) -> Result<Due> {
    let (area, key, job) = (&suite.area, suite.key(job), &suite.load_spec.jobs[job]);
    let read = || {
        let test = area.define(&job.test, &area.root.join(&job.source), &job.item)?;
        test.check(&area.root)?;
        let env = area.job_env(&test, &job.item)?;
        let path = std::env::join_paths(
            [area.root.join(OWN_FOLDER).join("bin")]
                .into_iter()
                .chain(std::env::split_paths(env.get("PATH").unwrap_or_default())),
        )?;
        anyhow::Ok((test, env.with("megatest", [("PATH", path)])))
    };
    let (test, env) = match read() {
        Ok(read) => read,
        Err(error) => return Ok(Due::Fail(format!("{error:#}"))),
    };
    for condition in test.config.entries("skip") {
        if holds(condition, &test.folder, &env, &key, records)? {
            return Ok(Due::Skip(format!(
                "{}: {} {}",
                condition.place, condition.key, condition.value
            )));
        }
    }
    let folder = area.make_folder(&key, Some(&test.config))?;
    copy_folder(&test.folder, &folder, |from, to| {
        fs::copy(from, to).map(drop)
    })?;
    let env = env.with("megatest", [("PWD", &folder)]);
    for script in test.config.entries("scripts") {
        let name = RelPath::new(&script.key).with_context(|| script.place.to_string());
        let Ok(file) = name.as_ref().map(|name| folder.join(name)) else {
            return Ok(Due::Fail(format!(
                "{}: that is no file's name",
                script.place
            )));
        };
        write(&file, &format!("{}\n", script.value), 0o755)?;
    }
    write(
        &folder.join("megatest.sh"),
        &exports(&env, &suite.load_spec.manifest.fleet.secrets),
        0o644,
    )?;
    fs::File::options()
        .append(true)
        .create(true)
        .open(folder.join(super::LAUNCH_LOG))?;
    Ok(Due::Run(Box::new(Ready { test, env, folder })))
}

/// Never through a link that the test's folder has brought.
fn write(file: &Path, text: &str, mode: u32) -> std::io::Result<()> {
    let _ = fs::remove_file(file);
    file.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(file, text).and_then(|()| fs::set_permissions(file, Permissions::from_mode(mode)))
}

fn holds(
    Entry {
        key: condition,
        value,
        ..
    }: &Entry,
    source: &Path,
    env: &Env,
    job: &Key,
    records: &Records,
) -> Result<bool> {
    Ok(match condition.as_str() {
        "fileexists" => source.join(value).exists(),
        "filenotexists" => !source.join(value).exists(),
        "script" if source.join(value).is_file() => {
            shell::run(
                &shell::quote(&source.join(value).to_string_lossy()),
                source,
                env,
            )?
            .code
                == 0
        }
        "script" => shell::run(value, source, env)?.code == 0,
        "prevrunning" => records
            .elsewhere(job)?
            .iter()
            .any(records::Record::is_running),
        "rundelay" => records.elsewhere(job)?.iter().any(|it| {
            let counts =
                it.state == COMPLETED && matches!(it.status.as_str(), "PASS" | "FAIL" | "ABORT");
            counts && records::now().saturating_sub(it.started) < seconds(value).unwrap_or(0)
        }),
        _ => false,
    })
}

fn exports(env: &Env, secrets: &[String]) -> String {
    let is_name = |name: &str| {
        name.bytes()
            .all(|it| it.is_ascii_alphanumeric() || it == b'_')
    };
    let line = |(name, value): (&std::ffi::OsStr, &std::ffi::OsStr)| {
        let name = name.to_str().filter(|name| {
            is_name(name) && !OF_THE_USER.contains(name) && secrets.iter().all(|it| it != name)
        })?;
        Some(format!(
            "export {name}={}\n",
            shell::quote(&value.to_string_lossy())
        ))
    };
    env.flatten().into_iter().filter_map(line).collect()
}
