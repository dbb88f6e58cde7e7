use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use relux_engine::{Site, Suite};
use relux_protocol::files::at_path;

use crate::workspace::Workspace;

/// A run, set up on this host and ready for its tests.
pub struct Stage {
    pub(crate) suite: Arc<dyn Suite>,
    pub(crate) site: Arc<Site>,
    /// `None` where the suite is used in place.
    pub(crate) workspace: Option<Workspace>,
}

impl Stage {
    /// For a suite that is used in place. Logs go straight into `run_dir`.
    pub fn new(suite: Arc<dyn Suite>, run_id: String, run_dir: PathBuf, agent: String) -> io::Result<Self> {
        let site = Site { run_id, run_dir, binary: std::env::current_exe()?, agent, host: host_name() };
        std::fs::create_dir_all(site.artifacts()).map_err(at_path(&site.run_dir))?;
        Ok(Self { suite, site: Arc::new(site), workspace: None })
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
