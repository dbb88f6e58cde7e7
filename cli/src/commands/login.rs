use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::{Context, Result, bail};
use relux_wire::net::{self, ConnectError, Role, Token, with_default_port};
use rustix::termios::{LocalModes, Termios};

use crate::args::Login;
use crate::console;
use crate::tty::Modes;
use relux_client::Signals;
use relux_client::credentials::{Logins, MAX_TOKEN};

pub async fn login(args: Login) -> Result<()> {
    let (address, mut logins) = (with_default_port(&args.coordinator), Logins::load()?);
    let mut signals = Signals::catch()?;
    let check = async {
        let token: Token = read_token(&address).await?.parse()?;
        match net::connect(&address, &token, Role::Client).await {
            Ok((link, _)) => link.close("").await,
            // A wrong token is worth stopping for. A coordinator that is down, or a laptop that is offline, is not.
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
    let hide = |it: &mut Termios| {
        it.local_modes = it
            .local_modes
            .difference(LocalModes::ECHO)
            .union(LocalModes::ECHONL)
    };
    let hidden = io::stdin()
        .is_terminal()
        .then(|| Modes::change(hide))
        .transpose()?;
    hidden
        .iter()
        .for_each(|_| console::write(&format!("Paste the client token for {address}: ")));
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
