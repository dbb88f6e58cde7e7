//! A link to a coordinator, for the commands that only ask it things.

use anyhow::Result;
use relux_client::{Connection, credentials};
use relux_engine::manifest::Manifest;

use crate::args::Access;
use crate::console;

/// Connects to the coordinator that the flags, the environment, the manifest or a login names.
pub async fn open(access: &Access, manifest: &Manifest) -> Result<Connection> {
    let (address, token) = credentials::find(
        access.remote.as_deref(),
        access.token_file.as_deref(),
        manifest,
    )?;
    let connection = Connection::open(address, token).await?;
    if let Some(warning) = connection.fallback_warning() {
        console::warning(&warning);
    }
    Ok(connection)
}
