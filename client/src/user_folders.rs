//! Where `relux` keeps a user's own files, by the XDG rules.

use std::path::PathBuf;

/// The folder for what can be made again. `None` if the user has no home.
pub fn cache() -> Option<PathBuf> {
    find("XDG_CACHE_HOME", ".cache")
}

/// The folder for settings and tokens. `None` if the user has no home.
pub fn config() -> Option<PathBuf> {
    find("XDG_CONFIG_HOME", ".config")
}

fn find(variable: &str, below_home: &str) -> Option<PathBuf> {
    let base = match std::env::var_os(variable).map(PathBuf::from) {
        Some(configured) if configured.is_absolute() => configured,
        _ => std::env::home_dir()?.join(below_home),
    };
    Some(base.join("relux"))
}
