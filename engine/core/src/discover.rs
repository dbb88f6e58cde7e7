//! Which files a command line selects.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::at_path;

use crate::{Formats, manifest, normalise};

#[derive(Debug, Default)]
pub struct Discovery {
    /// Paths from the root, with their extension.
    pub files: BTreeSet<String>,
    /// Arguments that name nothing. Each fails the run.
    pub missing: Vec<PathBuf>,
    /// About arguments that may not select what was meant.
    pub warnings: Vec<String>,
}

/// `paths` are files or folders, relative to `cwd`. None means all of `relux/tests`.
pub fn discover(
    formats: &Formats,
    root: &Path,
    cwd: &Path,
    paths: &[PathBuf],
) -> io::Result<Discovery> {
    let source_files = |folder: &Path| source_files(folder, |file| formats.discovers(file));
    let (mut discovery, modules) = (Discovery::default(), root.join("relux"));
    let mut found = if paths.is_empty() {
        source_files(&modules.join("tests"))?
    } else {
        Vec::new()
    };
    for path in paths {
        let given = normalise(&cwd.join(path));
        let mut with_extension = given.clone().into_os_string();
        with_extension.push(".relux");
        // A name that is both a file, less its extension, and a folder means the file, as it does to the original.
        let wants_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        let is_shorthand =
            !wants_folder && !given.is_file() && Path::new(&with_extension).is_file();
        if is_shorthand && given.is_dir() {
            discovery.warnings.push(format!(
                "{0} selects {0}.relux; write {0}/ for the folder",
                path.display()
            ));
        }
        let named = Some(if is_shorthand {
            with_extension.into()
        } else {
            given
        })
        .filter(|it| it.exists());
        // A path may reach the suite through a link. Links inside the suite keep their names.
        match named
            .map(|it| {
                if it.starts_with(&modules) {
                    Ok(it)
                } else {
                    it.canonicalize()
                }
            })
            .transpose()?
        {
            None => discovery.missing.push(path.clone()),
            // A folder that holds the whole suite means its tests, not its libraries and output.
            Some(folder) if folder == root || folder == modules => {
                found.extend(source_files(&modules.join("tests"))?)
            }
            Some(outside) if !outside.starts_with(&modules) => {
                discovery.warnings.push(format!(
                    "{} is outside {}, so it selects nothing",
                    path.display(),
                    modules.display()
                ));
            }
            Some(folder) if folder.is_dir() => found.extend(source_files(&folder)?),
            Some(file) => found.push(file),
        }
    }
    for file in found {
        let unnamed = || {
            io::Error::other(format!(
                "the name of {} is not UTF-8; rename it",
                file.display()
            ))
        };
        discovery.files.insert(
            file.strip_prefix(root)
                .ok()
                .and_then(Path::to_str)
                .ok_or_else(unnamed)?
                .to_owned(),
        );
    }
    Ok(discovery)
}

/// Every regular file below `folder` that `is_source` takes, sorted. Links and nested suites are left out.
pub fn source_files(folder: &Path, is_source: impl Fn(&Path) -> bool) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut folders = Vec::from_iter(Some(folder.to_owned()).filter(|folder| folder.exists()));
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).map_err(at_path(&folder))? {
            let entry = entry.map_err(at_path(&folder))?;
            let (kind, path) = (entry.file_type()?, entry.path());
            if kind.is_dir() && !path.join(manifest::FILE_NAME).exists() {
                folders.push(path);
            } else if kind.is_file() && is_source(&path) {
                files.push(path);
            }
        }
    }
    files.sort();
    Ok(files)
}

/// A file as reports name it, from `relux/tests`, given its path from the root.
pub fn reported_path(file: &str) -> String {
    match (
        file.strip_prefix("relux/tests/"),
        file.strip_prefix("relux/"),
    ) {
        (Some(test), _) => test.to_owned(),
        (_, Some(other)) => format!("../{other}"),
        _ => Path::new("../..").join(file).to_string_lossy().into_owned(),
    }
}

/// The reverse of [`reported_path`]. It also takes an absolute path, as the original tool records for a library.
pub fn file_of(root: &Path, reported: impl AsRef<Path>) -> String {
    let full = normalise(&root.join("relux/tests").join(reported));
    full.strip_prefix(root)
        .unwrap_or(&full)
        .to_string_lossy()
        .into_owned()
}
