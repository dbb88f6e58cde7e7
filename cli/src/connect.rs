//! A link to a coordinator, for the commands that only ask it things.

use anyhow::Result;
use relux_client::Connection;
use relux_wire::net::Token;

use crate::console;

/// Connects, and warns if the link has had to fall back on TCP.
pub async fn open(address: String, token: Token) -> Result<Connection> {
    let connection = Connection::open(address, token).await?;
    if let Some(warning) = connection.fallback_warning() {
        console::warning(&warning);
    }
    Ok(connection)
}
