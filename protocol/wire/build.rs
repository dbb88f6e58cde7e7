//! Passes the commit that is being built to the crate, as `RELUX_COMMIT`.
//!
//! Only an optimised build asks git. If a debug build did, every commit would rebuild this crate
//! and all that depends on it. Whoever builds without git can set `RELUX_COMMIT`.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-env-changed=RELUX_COMMIT");
    let is_optimised = env::var("PROFILE").is_ok_and(|profile| profile == "release");
    if env::var_os("RELUX_COMMIT").is_some() || !is_optimised {
        return;
    }

    // A copy of the source may lie inside some other project's repository.
    if git(&["ls-files", "--error-unmatch", "build.rs"]).is_none() {
        return;
    }
    let Some(commit) = git(&["rev-parse", "--short=7", "HEAD"]) else {
        return;
    };
    println!("cargo::rustc-env=RELUX_COMMIT={commit}");

    let branch = git(&["symbolic-ref", "--quiet", "HEAD"]).unwrap_or_else(|| "HEAD".to_owned());
    for name in ["HEAD", "logs/HEAD", &branch] {
        // Cargo would run this script on every build if it were told of a file that is not there.
        if let Some(path) = git(&["rev-parse", "--git-path", name])
            && Path::new(&path).exists()
        {
            println!("cargo::rerun-if-changed={path}");
        }
    }
}

/// What git prints, or `None` if it fails or is not installed.
fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    let printed = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| printed.trim().to_owned())
}
