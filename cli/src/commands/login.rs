//! `relux login`.

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::{Context, Result, bail};
use relux_wire::net::{self, ConnectError, Role, Token, with_default_port};
use rustix::termios::LocalModes;

use crate::args::Login;
use crate::console;
use crate::tty::Modes;
use relux_client::Signals;
use relux_client::credentials::{Logins, MAX_TOKEN};

pub async fn login(args: Login) -> Result<()> {
    let address = with_default_port(&args.coordinator);
    let mut logins = Logins::load()?;
    let mut signals = Signals::catch()?;
    let check = async {
        let token: Token = read_token(&address).await?.parse()?;
        match net::connect(&address, &token, Role::Client).await {
            Ok((link, _)) => link.close("").await,
            // A wrong token is worth stopping for. A coordinator that is down, or a laptop that is
            // offline, is not.
            Err(error @ ConnectError::Unreachable { .. }) => {
                console::warning(&format!("the token is unchecked: {error}"))
            }
            Err(error) => return Err(error.into()),
        }
        Ok::<_, anyhow::Error>(token)
    };
    let token = tokio::select! {
        token = check => token?,
        _ = signals.next() => bail!("interrupted; nothing was saved"),
    };
    let file = logins.save(&address, &token)?;
    console::line(&format!(
        "Logged in to {address}; the token is in {}",
        file.display()
    ));
    Ok(())
}

async fn read_token(address: &str) -> Result<String> {
    let mut _hidden = None;
    if io::stdin().is_terminal() {
        _hidden = Some(Modes::change(|modes| {
            modes.local_modes.remove(LocalModes::ECHO);
            modes.local_modes.insert(LocalModes::ECHONL);
        })?);
        console::write(&format!("Paste the client token for {address}: "));
    }
    let read = tokio::task::spawn_blocking(|| {
        let mut line = String::new();
        io::stdin()
            .lock()
            .take(MAX_TOKEN)
            .read_line(&mut line)
            .map(|_| line)
    });
    read.await?.context("cannot read the token")
}
