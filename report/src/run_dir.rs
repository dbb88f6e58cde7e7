//! The folders under `relux/out`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use chrono::{DateTime, NaiveDateTime, Utc};
use relux_files::{at_path, remove_folder};
use relux_model::log;
use relux_model::plan::PlannedTest;

use crate::Summary;

const LATEST: &str = "latest";
const PREFIX: &str = "run-";
const STAMP: &str = "%Y-%m-%d-%H-%M-%S";

/// Enough to see past a few reruns of single tests, without reading much for a test that is simply new.
const RUNS_TO_RECALL: usize = 10;

/// The directory of a run that is under way. It is locked until this is dropped, so that nobody prunes it.
#[derive(Debug)]
pub struct RunDir {
    pub path: PathBuf,
    pub id: String,
    _lock: File,
}

impl RunDir {
    /// A name for a new run, and the id in it.
    pub fn new_name() -> (String, String) {
        let id: String = std::iter::repeat_with(fastrand::lowercase)
            .take(8)
            .collect();
        (Self::name_for(&id), id)
    }

    pub fn name_for(id: &str) -> String {
        format!("{PREFIX}{}-{id}", Utc::now().format(STAMP))
    }

    /// Makes the run in `folder` the latest of those in `out`: by a link, unless it is there under a run's name.
    pub fn adopt(out: &Path, folder: &Path, id: &str) -> io::Result<()> {
        fs::create_dir_all(out).map_err(at_path(out))?;
        let (out, folder) = (out.canonicalize()?, folder.canonicalize()?);
        let own_name = folder
            .strip_prefix(&out)
            .ok()
            .and_then(Path::to_str)
            .filter(|it| Self::id_in(it).is_some());
        if let Some(name) = own_name {
            return point_link(&out, LATEST, name);
        }
        for stale in StoredRun::names(&out)?
            .into_iter()
            .filter(|name| Self::id_in(name) == Some(id))
        {
            // Only a link can be removed like this.
            let _ = fs::remove_file(out.join(stale));
        }
        let name = Self::name_for(id);
        if !out.join(&name).exists() {
            symlink(relative(&out, &folder), out.join(&name)).map_err(at_path(&out))?;
        }
        point_link(&out, LATEST, &name)
    }

    /// `None` unless this is a run's name, and no more.
    pub fn id_in(name: &str) -> Option<&str> {
        name.rsplit('-')
            .next()
            .filter(|_| StoredRun::is_run_name(name) && !name.contains('/'))
    }

    /// As [`Self::create`], in place of what an earlier client left of the same run.
    pub fn replace(path: &Path) -> io::Result<Self> {
        if is_locked(path) {
            return Err(io::Error::other(
                "another relux is writing this run there; --out names another folder",
            ));
        }
        remove_folder(path).and_then(|()| Self::create(path))
    }

    /// Makes the directory, and points the `latest` beside it at it.
    pub fn create(path: &Path) -> io::Result<Self> {
        let (out, path) = (path.parent().unwrap_or(path), path.to_owned());
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let id = Self::id_in(&name)
            .ok_or_else(|| io::Error::other("that is not a run's name"))?
            .to_owned();
        fs::create_dir_all(out)?;
        fs::create_dir(&path)?;
        let dir = Self::occupy(&path, id)?;
        point_link(out, LATEST, &name).map(|()| dir)
    }

    /// Takes a folder of any name, which may exist.
    pub fn occupy(path: &Path, id: String) -> io::Result<Self> {
        fs::create_dir_all(path.join(log::ARTIFACTS))?;
        let lock = File::open(path)?;
        // Some network file systems have no locks. A run must not fail for that.
        let _ = lock.try_lock();
        Ok(Self {
            path: path.to_owned(),
            id,
            _lock: lock,
        })
    }
}

/// The way from the folder `from` to `to`. Both are absolute, and without links.
pub fn relative(from: &Path, to: &Path) -> PathBuf {
    let shared = from.iter().zip(to).take_while(|(a, b)| a == b).count();
    from.iter()
        .skip(shared)
        .map(|_| "..".as_ref())
        .chain(to.iter().skip(shared))
        .collect()
}

pub fn is_locked(folder: &Path) -> bool {
    File::open(folder)
        .is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(fs::TryLockError::WouldBlock)))
}

/// The link is relative, so that it survives a move, and is swapped in one step, since runs may start together.
pub fn point_link(out: &Path, link: &str, name: &str) -> io::Result<()> {
    let (new, latest) = (out.join(format!(".{link}-{name}")), out.join(link));
    symlink(name, &new)?;
    fs::rename(&new, &latest)
        .inspect_err(|_| drop(fs::remove_file(&new)))
        .map_err(at_path(&latest))
}

/// A run directory on disk, of this tool or the original.
#[derive(Debug)]
pub struct StoredRun {
    pub path: PathBuf,
    pub name: String,
    /// `None` if the run was killed, is under way, or cannot be read.
    pub summary: Option<Summary>,
}

impl StoredRun {
    pub(crate) fn is_run_name(name: &str) -> bool {
        name.starts_with(PREFIX) && NaiveDateTime::parse_from_str(stamp(name), STAMP).is_ok()
    }

    fn open(out: &Path, name: String) -> Self {
        let path = out.join(&name);
        Self {
            summary: Summary::read(&path).ok(),
            path,
            name,
        }
    }

    fn names(out: &Path) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(out)
            .map_err(at_path(out))?
            .flatten()
            .filter(|entry| entry.path().is_dir());
        let mut names: Vec<String> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .collect();
        names.retain(|name| Self::is_run_name(name));
        names.sort();
        Ok(names)
    }

    pub fn ids_under_way(out: &Path) -> Vec<String> {
        let names = Self::names(out).unwrap_or_default();
        names
            .iter()
            .filter(|name| is_locked(&out.join(name)))
            .filter_map(|it| RunDir::id_in(it))
            .map(str::to_owned)
            .collect()
    }

    /// The `last` newest runs in `out`, oldest first.
    pub fn list(out: &Path, last: usize) -> io::Result<Vec<Self>> {
        let names = Self::names(out)?;
        // Names of one second sort by their random id, so all of the oldest second are read and put in order.
        let oldest = names
            .get(names.len().saturating_sub(last))
            .map(|name| stamp(name).to_owned());
        let wanted = names.into_iter().filter(|name| {
            oldest
                .as_deref()
                .is_some_and(|oldest| stamp(name) >= oldest)
        });
        let mut runs: Vec<Self> = wanted.map(|name| Self::open(out, name)).collect();
        runs.sort_by_cached_key(|run| (stamp(&run.name).to_owned(), run.ended()));
        Ok(runs.split_off(runs.len().saturating_sub(last)))
    }

    /// The run that `latest` points at if it has a summary, or else the newest that has one.
    pub fn latest_finished(out: &Path) -> Option<Self> {
        let target = fs::read_link(out.join(LATEST)).ok();
        let named = target
            .and_then(|target| Some(Self::open(out, target.file_name()?.to_str()?.to_owned())));
        // A run that was downloaded or merged may lie there itself, or the link may lead out of the folder.
        let named = named
            .filter(|run| run.path.exists())
            .or_else(|| Some(Self::open(out, LATEST.to_owned())));
        let newest = || {
            Self::list(out, usize::MAX)
                .ok()?
                .into_iter()
                .rfind(|run| run.summary.is_some())
        };
        named.filter(|run| run.summary.is_some()).or_else(newest)
    }

    /// Gives each test its duration in the newest of the last few runs that measured it.
    pub fn recall_durations(out: &Path, tests: &mut [PlannedTest]) {
        for name in Self::names(out)
            .unwrap_or_default()
            .iter()
            .rev()
            .take(RUNS_TO_RECALL)
        {
            if tests.iter().all(|test| test.recorded.is_some()) {
                break;
            }
            Summary::read(&out.join(name))
                .unwrap_or_default()
                .lend_durations(tests);
        }
    }

    pub fn id(&self) -> &str {
        self.name.rsplit('-').next().unwrap_or("")
    }

    pub fn started(&self) -> Option<DateTime<Utc>> {
        NaiveDateTime::parse_from_str(stamp(&self.name), STAMP)
            .ok()
            .map(|time| time.and_utc())
    }

    pub fn ended(&self) -> Option<DateTime<Utc>> {
        DateTime::parse_from_rfc3339(&self.summary.as_ref()?.run.timestamp)
            .ok()
            .map(|time| time.to_utc())
    }

    pub fn is_under_way(&self) -> bool {
        is_locked(&self.path)
    }

    pub fn remove(&self) -> io::Result<()> {
        if self.path.is_symlink() {
            fs::remove_file(&self.path)
        } else {
            remove_folder(&self.path)
        }
        .map_err(at_path(&self.path))
    }

    /// Points `latest` at the newest run, or removes it, if what it pointed at is gone.
    pub fn mend_latest(out: &Path) -> io::Result<()> {
        let latest = out.join(LATEST);
        match Self::list(out, 1)?.pop() {
            _ if latest.exists() => Ok(()),
            Some(newest) => point_link(out, LATEST, &newest.name),
            None if latest.is_symlink() => fs::remove_file(latest),
            None => Ok(()),
        }
    }
}

/// The time in a run's name.
fn stamp(name: &str) -> &str {
    let rest = name.strip_prefix(PREFIX).unwrap_or(name);
    rest.rsplit_once('-').map_or(rest, |(stamp, _)| stamp)
}
