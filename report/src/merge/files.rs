//! Brings the logs and artifacts of merged results into the new run directory.

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::{FileError, copy_folder, is_folder};
use relux_model::plan::slug;
use relux_model::{RelPath, log};

use super::sources::Source;
use super::{MergeError, MergeOptions};
use crate::artifacts::SHARED_FOLDERS;
use crate::run_dir::relative;
use crate::summary::TestEntry;
use crate::{EVENT_PAGE, Summary, move_agent_files};

/// The source that has each run's files, by the run's id.
pub(super) type SourceOfRun<'a> = HashMap<String, &'a Source>;

/// Copies or links every result's log folder into `target`, and sets its `log_dir` to where it is
/// now. Returns warnings.
pub(super) fn gather_logs(
    summary: &mut Summary,
    source_of_run: &SourceOfRun<'_>,
    target: &Path,
    options: &MergeOptions,
) -> Result<Vec<String>, MergeError> {
    let mut gatherer = LogGatherer {
        source_of_run,
        target,
        links: options.link,
        taken: BTreeSet::new(),
        missing: Vec::new(),
    };
    for test in &mut summary.tests {
        gatherer.bring(test, ResultRank::Current)?;
    }
    for result in summary.tests.iter_mut().flat_map(|test| &mut test.earlier) {
        gatherer.bring(result, ResultRank::Superseded)?;
    }

    let Some(first) = gatherer.missing.first() else {
        return Ok(Vec::new());
    };
    let count = gatherer.missing.len();
    Ok(vec![format!(
        "the logs of {count} tests are not in their source: {}",
        first.display()
    )])
}

/// Copies the shared artifacts and the warm effects' logs of each source into `target`.
pub(super) fn gather_shared_folders(
    summary: &Summary,
    source_of_run: &SourceOfRun<'_>,
    target: &Path,
) -> Result<(), MergeError> {
    let artifacts = target.join(log::ARTIFACTS);
    fs::create_dir(&artifacts).map_err(FileError::at(&artifacts))?;

    let mut copied = BTreeSet::new();
    for part in &summary.parts {
        let source = &source_of_run[&part.run.run_id].folder;
        // A source that is a merge itself has the files of several parts.
        if !copied.insert(source) {
            continue;
        }
        let scratch = tempfile::tempdir_in(target).map_err(FileError::at(target))?;
        for name in SHARED_FOLDERS {
            if is_folder(&source.join(name)) {
                copy(&source.join(name), &scratch.path().join(name))?;
            }
        }
        move_agent_files(scratch.path(), target, &slug(&part.run.title()))?;
    }
    Ok(())
}

/// Whether a result is the one that counts for its test.
#[derive(Clone, Copy, PartialEq)]
enum ResultRank {
    Current,
    Superseded,
}

/// Gives each result's log folder a place of its own in the target.
struct LogGatherer<'a> {
    source_of_run: &'a SourceOfRun<'a>,
    target: &'a Path,
    /// Whether to link to log folders, where that is possible, instead of copying them.
    links: bool,
    /// The places that have been given out, from the target.
    taken: BTreeSet<PathBuf>,
    /// The log folders that a summary names, but that its source lacks.
    missing: Vec<PathBuf>,
}

impl LogGatherer<'_> {
    fn bring(&mut self, test: &mut TestEntry, rank: ResultRank) -> Result<(), MergeError> {
        let Some(log_dir) = test.log_dir.take() else {
            return Ok(());
        };
        // A stand-in for a missing result is from no run, and so has no logs.
        let Some(run) = &test.run else {
            return Ok(());
        };
        let source = self.source_of_run[run];
        let Some(from) = log_folder(&source.folder, &log_dir) else {
            self.missing.push(source.folder.join(log_dir));
            return Ok(());
        };

        let place = self.free_place(&log_dir, run, rank);
        let to = self.target.join(&place);
        let parent = to.parent().unwrap_or(self.target);
        fs::create_dir_all(parent).map_err(FileError::at(parent))?;
        if self.links && !source.is_unpacked {
            // The draft lies beside the target, so the link holds for both.
            symlink(relative(parent, &from), &to).map_err(FileError::at(&to))?;
        } else {
            copy(&from, &to)?;
        }

        self.taken.insert(PathBuf::from(&place));
        test.log_dir = Some(place);
        Ok(())
    }

    /// A result that counts keeps its usual folder, if that is free. Others go below `logs-RUN/`,
    /// at the same depth, so that their pages still find the assets.
    fn free_place(&self, log_dir: &str, run: &str, rank: ResultRank) -> String {
        let below = log_dir
            .split_once('/')
            .map_or(log_dir, |(_top, below)| below);
        let usual = format!("{}/{below}", log::LOGS);
        if rank == ResultRank::Current && self.is_free(Path::new(&usual)) {
            return usual;
        }

        let top = format!("{}-{:.32}", log::LOGS, slug(run));
        let mut place = format!("{top}/{below}");
        let mut number = 1;
        while !self.is_free(Path::new(&place)) {
            number += 1;
            place = format!("{top}.{number}/{below}");
        }
        place
    }

    /// No log folder may lie in another, where a link could lead it anywhere.
    fn is_free(&self, place: &Path) -> bool {
        let is_inside_another = place.ancestors().any(|folder| self.taken.contains(folder));
        let next = self.taken.range(place.to_owned()..).next();
        let holds_another = next.is_some_and(|taken| taken.starts_with(place));
        !is_inside_another && !holds_another
    }
}

/// Where a result's logs really are, if they exist. A merge with `--link` has links for log
/// folders. Such a link is followed only to what really is a log folder.
fn log_folder(run_dir: &Path, log_dir: &str) -> Option<PathBuf> {
    let log_dir = RelPath::new(log_dir).ok()?;
    let folder = run_dir.join(log_dir).canonicalize().ok()?;
    let has_log = || folder.join(log::FILE_NAME).is_file() || folder.join(EVENT_PAGE).is_file();
    (folder.is_dir() && (folder.starts_with(run_dir) || has_log())).then_some(folder)
}

fn copy(from: &Path, to: &Path) -> Result<(), FileError> {
    fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
        fs::copy(from, to)?;
        Ok(())
    }
    copy_folder(from, to, copy_file)
}
