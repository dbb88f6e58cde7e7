//! Picks and reads the configuration files in `--config_dir`.

use std::path::{Path, PathBuf};

use relux_engine::Env;
use relux_files::FileError;

use super::Linker;
use crate::error::LoadError;
use crate::files::FileCache;
use crate::settings::{Layer, Settings};

/// Adds to the flags the configuration files that are for this host. Those for other hosts are read
/// too, so that they are shipped.
pub fn configure(flags: Layer, files: &mut FileCache, env: &Env) -> Result<Settings, LoadError> {
    let mut settings = Settings {
        flags,
        ..Settings::default()
    };
    let Some(folder) = settings.given("config_dir") else {
        return Ok(settings);
    };
    let folder = files.caller_cwd.join(folder);
    let host_files = list_host_files(&folder, files)?;

    let common = folder.join("luxcfg");
    if files.exists(&common) {
        settings.common = Linker::new(files, env, settings.clone()).configuration(&common)?;
    }

    for path in host_files {
        // A mistake in it is reported on the hosts that it is for.
        if let Err(error) = Linker::new(files, env, settings.clone()).configuration(&path) {
            tracing::debug!("a configuration file cannot be used on this host: {error}");
        }
    }

    let own_file = names_for_this_host(&settings)
        .into_iter()
        .map(|name| folder.join(format!("{name}.luxcfg")))
        .find(|path| files.exists(path));
    if let Some(path) = own_file {
        settings.host = Linker::new(files, env, settings.clone()).configuration(&path)?;
    }
    Ok(settings)
}

/// Lists the `.luxcfg` files in a folder, for whichever hosts they are.
fn list_host_files(folder: &Path, files: &FileCache) -> Result<Vec<PathBuf>, LoadError> {
    let entries = match files.on_this_host(folder).read_dir() {
        Ok(entries) => entries,
        // An agent has only the files that came with the run.
        Err(_) if files.reads_a_copy() => return Ok(Vec::new()),
        Err(error) => return Err(LoadError::ConfigDir(FileError::at(folder)(error))),
    };
    let mut paths = Vec::new();
    for entry in entries {
        let entry = entry.map_err(FileError::at(folder));
        let name = entry.map_err(LoadError::ConfigDir)?.file_name();
        if name.as_encoded_bytes().ends_with(b".luxcfg") {
            paths.push(folder.join(name));
        }
    }
    Ok(paths)
}

/// The names that this host's `.luxcfg` file may have, best first.
fn names_for_this_host(settings: &Settings) -> Vec<String> {
    let system = rustix::system::uname();
    let node_name = system.nodename().to_string_lossy();
    let host = settings.given("hostname").unwrap_or(&node_name);
    let short_host = host.split('.').next().unwrap_or(host);
    let kernel = system.sysname().to_string_lossy();
    let machine = system.machine().to_string_lossy();

    let mut names = Vec::new();
    if let Some(name) = settings.given("config_name") {
        names.push(name.to_owned());
    }
    names.push(host.to_owned());
    names.push(short_host.to_owned());
    names.push(format!("{kernel}-{machine}"));
    names
}
