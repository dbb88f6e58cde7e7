//! How a job's results travel without a shared file system: inside its log folder.
//!
//! Every job leaves its record there. A job on an agent also leaves its whole folder, which the
//! client, and any agent whose jobs wait for it, move into their own link trees.

use std::fs;
use std::path::Path;

use relux_engine::text::{TextError, read_bytes};
use relux_files::{FileError, copy_folder};

use crate::area::Area;
use crate::config::Config;
use crate::folders::link_or_copy;
use crate::records::{JobKey, JobRecord};

const RECORD_FILE: &str = "record.json";
const JOB_FOLDER: &str = "job";

/// Why a job's results cannot be put into its log folder, or taken out.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HandoverError {
    #[error("cannot read the record of {job}: {cause}")]
    UnreadableRecord { job: String, cause: TextError },
    #[error("cannot read the record of {job}: {cause}")]
    MalformedRecord {
        job: String,
        cause: serde_json::Error,
    },
    #[error(transparent)]
    Encode(serde_json::Error),
    #[error(transparent)]
    File(#[from] FileError),
}

/// Puts a job's record into its log folder.
pub(crate) fn write_record(logs: &Path, record: &JobRecord) -> Result<(), HandoverError> {
    let file = logs.join(RECORD_FILE);
    let json = serde_json::to_vec(record).map_err(HandoverError::Encode)?;
    Ok(fs::write(&file, json).map_err(FileError::at(&file))?)
}

/// Reads the record in a log folder. `key` says whose it is: the file is not trusted with that.
pub(crate) fn read_record(logs: &Path, key: &JobKey) -> Result<JobRecord, HandoverError> {
    let json = read_bytes(&logs.join(RECORD_FILE)).map_err(|cause| {
        let job = key.name();
        HandoverError::UnreadableRecord { job, cause }
    })?;
    let mut record: JobRecord = serde_json::from_slice(&json).map_err(|cause| {
        let job = key.name();
        HandoverError::MalformedRecord { job, cause }
    })?;
    record.key = key.clone();
    Ok(record)
}

/// Copies a job's folder into its log folder, unless the job has removed it.
pub(crate) fn send_folder(folder: &Path, logs: &Path) -> Result<(), HandoverError> {
    if folder.exists() {
        copy_folder(folder, &logs.join(JOB_FOLDER), link_or_copy)?;
    }
    Ok(())
}

/// Moves a job's folder from its log folder into the link tree, if it came in that.
pub(crate) fn receive_folder(
    area: &Area,
    key: &JobKey,
    testconfig: Option<&Config>,
    logs: &Path,
) -> Result<(), HandoverError> {
    let folder = logs.join(JOB_FOLDER);
    if folder.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        area.adopt_folder(key, testconfig, &folder)?;
    }
    Ok(())
}
