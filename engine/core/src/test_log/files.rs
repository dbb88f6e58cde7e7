//! Listing the files that a test has left in its log folder.

use std::fs;
use std::path::Path;

/// The most files that are listed. The folder holds them all.
const MAX_LISTED: usize = 1000;

/// The files below `root`, as sorted paths from there.
///
/// What cannot be read is left out: a test may remove its own folders, or lock them.
pub(crate) fn list_files(root: &Path) -> Vec<String> {
    let mut files = Vec::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        let Ok(entries) = fs::read_dir(folder) else {
            continue;
        };
        for entry in entries.flatten().take(MAX_LISTED - files.len()) {
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(path);
            } else if let Ok(from_root) = path.strip_prefix(root) {
                files.push(from_root.to_string_lossy().into_owned());
            }
        }
    }
    files.sort();
    files
}
