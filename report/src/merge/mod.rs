//! Joins partial runs into one run directory.
//!
//! Each source is first taken apart into the runs that it came from. The result depends on nothing but the set of those,
//! so neither order nor grouping matters, and a run that is given twice counts once.

mod files;
mod results;
mod sources;

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::at_path;

pub use results::{Pool, Repeats};
pub use sources::tests_of_all_shards;

use crate::{ForeignLogs, Formats, Summary, pages, write_reports};

#[derive(Default)]
pub struct Options {
    /// Refer to the sources' logs, instead of copying them.
    pub link: bool,
    /// Take runs of different plans.
    pub force: bool,
    /// The suite's root, which reports put before the files of failures.
    pub root: PathBuf,
    /// Readers for other tools' log folders.
    pub foreign: &'static [ForeignLogs],
}

pub struct Merged {
    pub summary: Summary,
    /// About the sources' files. What concerns the results is in the summary's notices.
    pub warnings: Vec<String>,
}

/// `target` must not exist, or be empty. It is written whole or not at all.
pub fn merge(target: &Path, sources: &[PathBuf], options: &Options) -> io::Result<Merged> {
    if target.exists() && fs::read_dir(target).map_or(true, |mut entries| entries.next().is_some())
    {
        let problem =
            "exists already, and is never overwritten. The first argument is the new folder";
        return Err(io::Error::other(format!("{} {problem}", target.display())));
    }
    let (found, target) = (
        sources::find(sources, options.foreign)?,
        resolve(target).map_err(at_path(target))?,
    );
    if let Some(source) = found.iter().find(|source| target.starts_with(source)) {
        return Err(io::Error::other(format!(
            "the target lies inside the source {}; put it beside",
            source.display()
        )));
    }
    let parent = target.parent().unwrap_or(&target);
    fs::create_dir_all(parent).map_err(at_path(parent))?;
    let scratch = |prefix| {
        let usual = fs::Permissions::from_mode(0o777);
        tempfile::Builder::new()
            .prefix(prefix)
            .permissions(usual)
            .tempdir_in(parent)
            .map_err(at_path(parent))
    };
    let (unpacked, draft) = (scratch(".unpacked-")?, scratch(".merging-")?);

    let mut pool = Pool::default();
    let sources = sources::read(&found, unpacked.path(), options.foreign, &mut pool)?;
    if !options.force {
        pool.check_one_plan().map_err(io::Error::other)?;
    }
    let (mut summary, homes) = pool.combine(Repeats::Supersede);
    let warnings = files::gather(&mut summary, &sources, &homes, draft.path(), options.link)?;
    pages::write_assets(draft.path())?;
    write_reports(
        draft.path(),
        &summary,
        &options.root,
        Formats {
            tap: true,
            junit: true,
        },
    )?;
    fs::rename(draft.path(), &target).map_err(at_path(&target))?;
    Ok(Merged { summary, warnings })
}

/// Absolute and without links, as far as it exists.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = path.ancestors().find(|it| it.exists()).unwrap_or(&path);
    Ok(existing
        .canonicalize()?
        .components()
        .chain(path.components().skip(existing.components().count()))
        .collect())
}
