//! Which scripts a command line selects, and a script with its includes in place.

use std::path::{Path, PathBuf};
use std::{fs, io};

use relux_files::at_path;

use crate::Pattern;
use crate::files::normalise;
use crate::script::Script;
use crate::syntax::{Directive, File};

/// Absolute paths, each once. Arguments keep their order, and a folder gives its scripts sorted.
pub fn find_scripts(
    cwd: &Path,
    arguments: &[PathBuf],
    file_pattern: &str,
) -> io::Result<Vec<PathBuf>> {
    let pattern = Pattern::regex(file_pattern)
        .map_err(|why| io::Error::other(format!("Bad argument: file_pattern; {why}")))?;
    let (mut scripts, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for argument in arguments {
        let (path, mut found) = (normalise(&cwd.join(argument)), Vec::new());
        let is_folder = path.metadata().map_err(at_path(argument))?.is_dir();
        if is_folder {
            search(&path, &pattern, &mut Vec::new(), &mut found)?
        } else {
            found.push(path)
        }
        found.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
        scripts.extend(
            found
                .into_iter()
                .filter(|script| seen.insert(script.clone())),
        );
    }
    Ok(scripts)
}

/// Links are followed, but not back into one of the folders `above`.
fn search(
    folder: &Path,
    pattern: &Pattern,
    above: &mut Vec<PathBuf>,
    found: &mut Vec<PathBuf>,
) -> io::Result<()> {
    let real = folder.canonicalize().map_err(at_path(folder))?;
    // A run directory has a folder named after each script.
    if above.contains(&real) || !above.is_empty() && folder.join("lux_config.log").exists() {
        return Ok(());
    }
    above.push(real);
    for entry in fs::read_dir(folder).map_err(at_path(folder))? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        if path.is_dir() {
            search(&path, pattern, above, found)?;
        } else if pattern.is_in(&name.to_string_lossy()) && path.is_file() {
            found.push(path);
        }
    }
    above.pop();
    Ok(())
}

pub(crate) fn expand(script: &Script, file: &File, text: &mut String) {
    let includes = file
        .directives
        .iter()
        .filter(|(_, directive)| matches!(directive, Directive::Include { .. }));
    let mut includes = includes
        .filter_map(|(at, _)| Some((at.line, script.included(file, *at)?)))
        .peekable();
    for (line, number) in file.source.text.lines().zip(1..) {
        match includes.next_if(|(at, _)| *at == number) {
            Some((_, (name, included))) => {
                *text += &format!("### Include file: {name}\n");
                expand(script, included, text);
            }
            None => text.extend([line, "\n"]),
        }
    }
}
