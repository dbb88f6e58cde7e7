//! The page of `--history`, in which a column is a `--run` and a row is a suite's script.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, mem};

use relux_files::FileError;
use relux_report::format_logs::{Repeats, ResultPool, relative};
use relux_report::history::{History, HistoryRun};
use relux_report::{Summary, pages};

use super::merge::combine;
use super::runs::link_from;
use super::{LogError, SUMMARY_PAGE, find_runs, read};

/// A folder that is searched for runs.
pub struct HistorySource {
    /// The name to give their suite, in place of the one that they have.
    pub suite: Option<String>,
    /// The folder.
    pub folder: PathBuf,
}

impl HistorySource {
    /// Reads an argument of the form `FOLDER` or `SUITE::FOLDER`.
    pub fn from_argument(argument: &Path) -> Result<Self, LogError> {
        let text = argument.to_string_lossy();
        if text.contains("://") || text.ends_with(".html") {
            return Err(LogError::RemoteSource(argument.to_owned()));
        }
        Ok(match text.split_once("::") {
            Some((suite, folder)) if !argument.exists() => Self {
                suite: Some(suite.to_owned()),
                folder: folder.trim_start_matches(':').into(),
            },
            _ => Self {
                suite: None,
                folder: argument.to_owned(),
            },
        })
    }
}

/// A history page that has been written, and what went into it.
pub struct HistoryPage {
    /// The page's file.
    pub path: PathBuf,
    /// How many runs it shows.
    pub runs: usize,
    /// How many results those runs have.
    pub cases: usize,
    /// An error for each run that cannot be read, and is left out.
    pub errors: Vec<LogError>,
}

/// A run that one of the sources holds.
struct FoundRun<'a> {
    folder: PathBuf,
    /// The name that its source gives its suite.
    suite: Option<&'a str>,
    summary: Summary,
}

/// The runs that have the same `--run`.
struct Column {
    /// The log folder of the first of them.
    folder: PathBuf,
    summaries: Vec<Summary>,
}

/// Writes `lux_history.html` into `target`. `hostname` replaces the one that each run has.
pub fn write_history(
    target: &Path,
    sources: &[HistorySource],
    hostname: Option<&str>,
) -> Result<HistoryPage, LogError> {
    let mut errors = Vec::new();
    let found = read_runs(sources, &mut errors)?;
    let runs = found.len();
    let cases = found.iter().map(|run| run.summary.tests.len()).sum();

    fs::create_dir_all(target).map_err(FileError::at(target))?;
    let target = target.canonicalize().map_err(FileError::at(target))?;
    let mut history = History { runs: Vec::new() };
    for Column { folder, summaries } in into_columns(found, hostname) {
        let mut summary = combine(ResultPool::default(), summaries, Repeats::Supersede);
        link_from(&folder, &mut summary);
        let from_page = Path::new(".").join(relative(&target, &folder));
        history.runs.push(HistoryRun {
            name: from_page.display().to_string(),
            index: SUMMARY_PAGE,
            path: folder,
            summary,
        });
    }
    history.runs.sort_by_cached_key(|column| {
        let run = &column.summary.run;
        (run.revision.clone(), run.start_time())
    });

    let path = target.join("lux_history.html");
    pages::write_history(&path, "Lux runs", &history)?;
    Ok(HistoryPage {
        path,
        runs,
        cases,
        errors,
    })
}

/// Reads each run once for each name of its suite. Runs that are part of a merge which is also
/// there are left out.
fn read_runs<'a>(
    sources: &'a [HistorySource],
    errors: &mut Vec<LogError>,
) -> Result<Vec<FoundRun<'a>>, FileError> {
    let mut found = BTreeMap::new();
    for source in sources {
        let suite = source.suite.as_deref();
        for folder in find_runs(&source.folder)? {
            match read(&folder) {
                Ok(summary) => {
                    let key = (summary.run.run_id.clone(), suite);
                    found.insert(
                        key,
                        FoundRun {
                            folder,
                            suite,
                            summary,
                        },
                    );
                }
                Err(error) => errors.push(error),
            }
        }
    }

    let parts = found.values().flat_map(|run| &run.summary.parts);
    let merged: BTreeSet<String> = parts.map(|part| part.run.run_id.clone()).collect();
    found.retain(|(id, _), _| !merged.contains(id));
    Ok(found.into_values().collect())
}

/// Groups runs by their `--run`, and names each test after its suite and path.
fn into_columns(runs: Vec<FoundRun<'_>>, hostname: Option<&str>) -> Vec<Column> {
    let mut columns = BTreeMap::new();
    for FoundRun {
        folder,
        suite,
        mut summary,
    } in runs
    {
        let suite = suite.or(summary.run.suite.as_deref()).unwrap_or("");
        for test in &mut summary.tests {
            test.name = format!("{suite}:{}", mem::take(&mut test.path));
        }
        if let Some(hostname) = hostname {
            summary.run.hostname = hostname.to_owned();
        }

        let name = summary.run.name.as_ref().unwrap_or(&summary.run.run_id);
        let column = columns.entry(name.clone()).or_insert(Column {
            folder,
            summaries: Vec::new(),
        });
        column.summaries.push(summary);
    }
    columns.into_values().collect()
}
