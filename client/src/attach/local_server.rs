//! How `relux attach` reaches a run that has no standing coordinator: through the process that runs it.
//!
//! That listens on an abstract socket named after the run. Each side talks only to its own user.

use anyhow::{Context, Result, anyhow, ensure};
use relux_files::frame;
use relux_files::pipe::{Pipe, splice};
use relux_model::attach::MAX_MESSAGE;
use relux_model::plan::TestIndex;
use relux_model::running::{Held, UnderWay};
use relux_wire::request::Answer;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;

use super::AttachTarget;

fn address(run: &str) -> String {
    format!("\0relux-fleet/run/{run}")
}

fn is_ours(peer: &UnixStream) -> bool {
    let own = rustix::process::geteuid().as_raw();
    peer.peer_cred().is_ok_and(|peer| peer.uid() == own)
}

/// Returns only if it cannot listen.
pub(crate) async fn serve_locally(
    run: &str,
    ids: &[&str],
    attach_target: &AttachTarget,
    under_way: watch::Receiver<UnderWay>,
) -> Result<()> {
    let listener = UnixListener::bind(address(run))?;
    loop {
        let (mut peer, _) = listener.accept().await?;
        let (now, run, attach_target) = (
            under_way.borrow().clone(),
            run.to_owned(),
            attach_target.clone(),
        );
        let held = Vec::from_iter(now.held(&run, |test| ids.get(test).copied()));
        tokio::spawn(async move {
            ensure!(is_ours(&peer));
            frame::send(&mut peer, &held).await?;
            let test: TestIndex = frame::receive(&mut peer, MAX_MESSAGE).await?;
            let entered = attach_target
                .enter(
                    &run,
                    test,
                    now.0.get(&test).context("it is not running")?.lease,
                )
                .await;
            frame::send::<Answer<()>>(
                &mut peer,
                &entered.as_ref().map(drop).map_err(ToString::to_string),
            )
            .await?;
            Ok(splice(peer, entered?).await?)
        });
    }
}

pub struct LocalAttachClient(UnixStream);

impl LocalAttachClient {
    /// With the run's held tests. `None` if no process of this user has that run.
    pub async fn open(run: &str) -> Option<(Self, Vec<Held>)> {
        let mut stream = UnixStream::connect(address(run))
            .await
            .ok()
            .filter(is_ours)?;
        let listed = tokio::time::timeout(
            relux_wire::net::CONNECT_TIMEOUT,
            frame::receive(&mut stream, MAX_MESSAGE),
        );
        let held = listed.await.ok()?.ok()?;
        Some((Self(stream), held))
    }

    pub async fn visit(mut self, test: TestIndex) -> Result<Pipe> {
        frame::send(&mut self.0, &test).await?;
        frame::receive::<Answer<()>>(&mut self.0, MAX_MESSAGE)
            .await?
            .map_err(|why| anyhow!(why))?;
        Ok(Box::new(self.0))
    }
}
