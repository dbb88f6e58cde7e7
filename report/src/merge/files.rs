//! Brings the logs and artifacts of merged results into the new run directory.

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::{at_path, copy_folder};
use relux_model::RelPath;
use relux_model::log;
use relux_model::plan::slug;

use super::sources::Source;
use crate::artifacts::is_folder;
use crate::run_dir::relative;
use crate::summary::TestEntry;
use crate::{EVENT_PAGE, Summary, join_agent_files};

/// Sets each `log_dir` to where the logs are now, and returns warnings.
pub(super) fn gather(
    summary: &mut Summary,
    sources: &[Source],
    homes: &[(String, usize)],
    target: &Path,
    link: bool,
) -> io::Result<Vec<String>> {
    let by_run = homes
        .iter()
        .map(|(run, home)| (run.as_str(), &sources[*home]))
        .collect();
    let mut logs = Logs {
        by_run,
        target,
        link,
        taken: BTreeSet::new(),
        lacking: Vec::new(),
    };
    summary
        .tests
        .iter_mut()
        .try_for_each(|test| logs.bring(test, true))?;
    summary
        .tests
        .iter_mut()
        .flat_map(|test| &mut test.earlier)
        .try_for_each(|test| logs.bring(test, false))?;

    fs::create_dir(target.join(log::ARTIFACTS))?;
    let mut joined = BTreeSet::new();
    for (part, (_, home)) in summary
        .parts
        .iter()
        .zip(homes)
        .filter(|(_, (_, home))| joined.insert(home))
    {
        let (from, copy) = (&sources[*home].folder, tempfile::tempdir_in(target)?);
        for name in [log::ARTIFACTS, log::WARM]
            .into_iter()
            .filter(|name| is_folder(&from.join(name)))
        {
            copy_folder(&from.join(name), &copy.path().join(name), copy_file)?;
        }
        join_agent_files(copy.path(), target, &slug(&part.run.title()))?;
    }
    let count = logs.lacking.len();
    Ok(Vec::from_iter(logs.lacking.first().map(|first| {
        format!("the logs of {count} tests are not in their source: {first}")
    })))
}

struct Logs<'a> {
    by_run: HashMap<&'a str, &'a Source>,
    target: &'a Path,
    link: bool,
    taken: BTreeSet<PathBuf>,
    lacking: Vec<String>,
}

impl Logs<'_> {
    /// A result that counts keeps its usual folder, if that is free. Others go below `logs-RUN/`, at the same depth, so
    /// that their pages still find the assets.
    fn bring(&mut self, test: &mut TestEntry, counts: bool) -> io::Result<()> {
        let (Some(log_dir), Some(run)) = (test.log_dir.take(), &test.run) else {
            return Ok(());
        };
        let source = self.by_run[run.as_str()];
        let Some(from) = log_folder(&source.folder, &log_dir) else {
            self.lacking
                .push(source.folder.join(log_dir).display().to_string());
            return Ok(());
        };
        let (below, aside) = (
            log_dir.split_once('/').map_or(&*log_dir, |it| it.1),
            format!("{}-{:.32}", log::LOGS, slug(run)),
        );
        let tops = counts
            .then(|| log::LOGS.to_owned())
            .into_iter()
            .chain([aside.clone()]);
        let mut places = tops
            .chain((2..).map(|number| format!("{aside}.{number}")))
            .map(|top| format!("{top}/{below}"));
        let place = places
            .find(|place| self.is_free(Path::new(place)))
            .unwrap_or_default();
        let to = self.target.join(&place);
        let parent = to.parent().unwrap_or(self.target);
        fs::create_dir_all(parent).map_err(at_path(parent))?;
        match self.link && !source.is_unpacked {
            // The draft lies beside the target, so the link holds for both.
            true => symlink(relative(parent, &from), &to).map_err(at_path(&to))?,
            false => copy_folder(&from, &to, copy_file)?,
        }
        self.taken.insert(place.clone().into());
        test.log_dir = Some(place);
        Ok(())
    }

    /// No log folder may lie in another, where a link could lead it anywhere.
    fn is_free(&self, place: &Path) -> bool {
        let next = self.taken.range(place.to_owned()..).next();
        !place.ancestors().any(|it| self.taken.contains(it))
            && next.is_none_or(|it| !it.starts_with(place))
    }
}

/// A merge with `--link` has links for log folders. They are followed only to what really is one.
fn log_folder(run_dir: &Path, log_dir: &str) -> Option<PathBuf> {
    let folder = run_dir
        .join(RelPath::new(log_dir).ok()?)
        .canonicalize()
        .ok()?;
    let has_log = || {
        [log::FILE_NAME, EVENT_PAGE]
            .iter()
            .any(|name| folder.join(name).is_file())
    };
    (folder.is_dir() && (folder.starts_with(run_dir) || has_log())).then_some(folder)
}

fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    fs::copy(from, to).map(drop)
}
