use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::at_path;

/// One line: what the folder belongs to, and the version of its layout.
const FORMAT_FILE: &str = "FORMAT";

/// Takes the state folder of an `owner` ("agent" or "coordinator") for this process, until the file is dropped.
///
/// Its owner removes things from it. So a folder that already holds something else is refused, as is one that another
/// process is using or that a later version wrote.
pub fn claim_state_folder(folder: &Path, owner: &str, version: u32) -> io::Result<File> {
    let refuse = |why: String| {
        io::Error::other(format!(
            "cannot use {} as the {owner}'s state folder: {why}",
            folder.display()
        ))
    };
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .map_err(|error| refuse(error.to_string()))?;
    let path = folder.join(FORMAT_FILE);
    if !path.exists()
        && let Some(taken) = ["blobs", "runs", "spool"]
            .into_iter()
            .find(|name| fs::symlink_metadata(folder.join(name)).is_ok())
    {
        return Err(refuse(format!(
            "it already holds a `{taken}` of its own; name a new folder"
        )));
    }
    let mut file = File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(&path)
        .map_err(|it| refuse(it.to_string()))?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => {
            refuse("another process is using it; give each its own".to_owned())
        }
        TryLockError::Error(error) => refuse(error.to_string()),
    })?;
    let (mut found, wanted) = (String::new(), format!("relux-fleet {owner} {version}"));
    Read::take(&file, 100)
        .read_to_string(&mut found)
        .map_err(at_path(&path))?;
    match found.trim() {
        "" => writeln!(file, "{wanted}").map_err(at_path(&path))?,
        found if found == wanted => {}
        found => {
            return Err(refuse(format!(
                "it is marked `{found}`, not `{wanted}`; name another, or upgrade relux"
            )));
        }
    }
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_serves_one_process_of_one_kind_and_version() {
        let folder = tempfile::tempdir().unwrap();
        let refusal = |owner, version| {
            claim_state_folder(folder.path(), owner, version)
                .unwrap_err()
                .to_string()
        };
        let held = claim_state_folder(folder.path(), "agent", 2).unwrap();
        assert!(refusal("agent", 2).contains("another process"));
        drop(held);
        assert!(refusal("agent", 1).contains("upgrade"));
        assert!(refusal("coordinator", 2).contains("marked `relux-fleet agent 2`"));
        claim_state_folder(folder.path(), "agent", 2).unwrap();
    }

    #[test]
    fn a_folder_whose_contents_would_be_removed_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("runs")).unwrap();
        assert!(
            claim_state_folder(folder.path(), "agent", 1)
                .unwrap_err()
                .to_string()
                .contains("already holds")
        );
    }
}
