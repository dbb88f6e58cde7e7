//! What a test format needs to keep log files of its own beside ours.
//!
//! Such a format implements [`LogLayout`](crate::LogLayout). If the tool that it stands in for has
//! left log folders too, a [`ForeignLogs`](crate::ForeignLogs) reads those. With the items here it
//! can:
//!
//! - find its way about log folders: [`is_locked`], [`is_folder`], [`relative`], [`set_link`];
//! - read what a test did: [`read_steps`];
//! - join the results of several folders: [`ResultPool`], [`tests_of_all_shards`];
//! - write our pages into its folders: [`write_assets`], [`write_index`], [`write_text_page`];
//! - escape text for reports of its own: [`xml_escape`], [`junit_seconds`], [`tap_description`].

pub use crate::junit::{escape as xml_escape, seconds as junit_seconds};
pub use crate::merge::{Repeats, ResultPool, tests_of_all_shards};
pub use crate::pages::{write_assets, write_index, write_text_page};
pub use crate::progress::FILE_NAME as PROGRESS_FILE;
pub use crate::run_dir::{is_locked, relative, set_link};
pub use crate::steps::{Conclusion, Info, LoggedFailure, LoggedShell, Record, Trailer, read_steps};
pub use crate::summary::FILE_NAME as SUMMARY_FILE;
pub use crate::tap::description as tap_description;
pub use relux_files::is_folder;
