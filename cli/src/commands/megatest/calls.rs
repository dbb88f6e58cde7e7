//! The commands by which a running test reports on itself.

use std::io::Read;
use std::path::Path;

use anyhow::{Result, ensure};
use relux_megatest::calls::CallingJob;
use relux_megatest::test_data::read_csv;

use crate::args::megatest::Flags;
use crate::selection::caller_env;

/// The flags that make a command one of these.
pub(super) const FLAGS: [&str; 7] = [
    "-step",
    "-test-status",
    "-runstep",
    "-load-test-data",
    "-set-values",
    "-setlog",
    "-set-toplog",
];

/// The flags that give `-set-values` its row, in the order of the row's fields.
const ROW_FLAGS: [&str; 8] = [
    ":category",
    ":variable",
    ":value",
    ":expected",
    ":tol",
    ":units",
    "-m",
    "-status",
];

/// Test data is kept in the job's record, which is read and written whole.
const MAX_DATA: u64 = 16 << 20;

/// Records what the test says. Returns the code of the step for `-runstep`, and otherwise 0.
pub(super) fn call(flags: &Flags) -> Result<i32> {
    let job = CallingJob::from_env(&caller_env())?;
    if let Some(step) = flags.get("-runstep") {
        ensure!(!flags.step_command.is_empty(), "-runstep needs a command");
        let rules = flags.get("-logpro").map(Path::new);
        return Ok(job.run_step(step, rules, &flags.step_command.join(" "))?);
    }
    if let Some(step) = flags.get("-step") {
        job.add_step(step, flags.need("-state")?, flags.need("-status")?)?;
        return Ok(0);
    }

    if flags.has("-load-test-data") {
        job.add_data(read_csv(&read_input()?))?;
    }
    if flags.has("-set-values") {
        let row = ROW_FLAGS.map(|flag| flags.get(flag).unwrap_or("").to_owned());
        job.add_data(vec![row.into()])?;
    } else if let Some(text) = flags.get("-m") {
        job.set_comment(text)?;
    }
    if flags.has("-test-status") {
        job.set_status(flags.get("-state"), flags.get("-status"))?;
    }
    Ok(0)
}

fn read_input() -> Result<String> {
    let mut csv = Vec::new();
    std::io::stdin().take(MAX_DATA + 1).read_to_end(&mut csv)?;
    ensure!(
        csv.len() as u64 <= MAX_DATA,
        "the test data is over the limit of {} MiB",
        MAX_DATA >> 20
    );
    Ok(String::from_utf8_lossy(&csv).into_owned())
}
