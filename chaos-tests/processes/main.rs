//! Real processes under real faults. `chaos-tests/README.md` has the overview.

mod formats;
mod guards;
mod kills;
mod limits;
mod networks;
mod peers;
mod scripted;
mod skips;
#[allow(dead_code, reason = "shared with the other tests of the binary")]
#[path = "../../cli/tests/cli/support.rs"]
mod support;
mod versions;
