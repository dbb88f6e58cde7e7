//! The list of test formats. `docs/architecture.md` says how to add one.

use relux_engine::Formats;
use relux_report::ForeignLogs;

/// Every format that this binary can load and run.
pub static FORMATS: Formats = Formats {
    default: &relux_lang::Relux,
    others: &[&relux_lux::Lux, &relux_megatest::Megatest],
};

/// Readers for the log folders that the formats' original tools write.
pub static FOREIGN_LOGS: &[ForeignLogs] = &[relux_lux::logs::FOREIGN_LOGS];
