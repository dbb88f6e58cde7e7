//! Gets the messages that come with files to the coordinator.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use relux_protocol::files::{Bundle, Packing};
use relux_protocol::frame;
use relux_protocol::net::{BlockingSender, Link};
use relux_protocol::verdict::Warning;
use relux_protocol::wire::{AttemptEnd, Errand, FromAgent, Order, Receipt, RunKey};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Agent;
use super::spool::Spooled;
use crate::slot::with_pulse;

/// For the largest bundle on a slow disk. One that takes longer is on a disk that hangs.
const PACKING_TIMEOUT: Duration = Duration::from_secs(15 * 60);

impl Agent {
    /// Spools a test's result, and sends it until it is acknowledged or its lease is void.
    pub(super) async fn deliver_result(self: Arc<Self>, order: Order, mut message: FromAgent, packing: Packing) {
        let agent = self.clone();
        let spool = spawn_blocking(move || {
            let (bundle, missing) = agent.pack(&packing, &mut agent.spool.create_bundle(order.lease)?)?;
            if let FromAgent::Ended { end: AttemptEnd::Finished(outcome), .. } = &mut message {
                let warning = |what| Warning { message: format!("of its artifacts, {what}"), location: None };
                outcome.warnings.extend(missing.into_iter().map(warning));
            }
            let spooled = Spooled { order, message, bundle };
            agent.spool.save(&spooled).map(|()| spooled)
        });
        self.see_through(order, async { Ok(timeout(PACKING_TIMEOUT, spool).await???) }).await;
    }

    pub(super) async fn see_through(&self, order: Order, spooled: impl Future<Output = Result<Spooled>>) {
        let Order { run, lease, .. } = order;
        let send = async {
            let (Spooled { message, bundle, .. }, mut links) = (spooled.await?, self.link.subscribe());
            loop {
                let link = links.wait_for(|link| link.as_ref().is_some_and(|it| !it.is_closed())).await?.clone();
                let Some(link) = link.filter(|_| self.ledger().held(lease).is_some()) else { return Ok(()) };
                match send(&link, run, message.clone(), bundle, self.spool.open_bundle(lease)?).await {
                    Err(_) if link.is_closed() => {}
                    sent => return sent,
                }
            }
        };
        let sent: Result<()> =
            with_pulse(&self.outbox, FromAgent::Alive { slot: None, lease: Some(lease) }, send).await;
        self.spool.remove(lease);
        match sent.map_err(|error| AttemptEnd::HostFault(format!("cannot send its files: {error:#}"))) {
            Ok(()) => self.ledger().settle(lease),
            Err(end) => drop(self.outbox.send(FromAgent::Ended { run, lease, end }.into()).await),
        }
    }

    /// Sends a run's shared files. If the link is lost, the coordinator asks for them again.
    pub(super) async fn deliver_share(self: Arc<Self>, run: RunKey, packing: Packing) {
        let (Some(link), agent) = (self.link.borrow().clone(), self.clone()) else { return };
        let pack = spawn_blocking(move || {
            let mut file = tempfile::tempfile_in(&agent.spool.0)?;
            agent.pack(&packing, &mut file).map(|packed| (packed, file))
        });
        let sent = async {
            let ((bundle, missing), file) = pack.await??;
            let fault = (!missing.is_empty()).then(|| missing.join("; "));
            send(&link, run, FromAgent::Collected { run, fault }, bundle, file).await
        };
        if let Some(error) = sent.await.err().filter(|_| !link.is_closed()) {
            let fault = Some(format!("cannot send its files: {error:#}"));
            let _ = self.outbox.send(FromAgent::Collected { run, fault }.into()).await;
        }
    }

    fn pack(&self, packing: &Packing, to: &mut File) -> io::Result<(Bundle, Vec<String>)> {
        self.config.account.run(|| Bundle::pack(packing, to))?
    }
}

async fn send(link: &Link, run: RunKey, message: FromAgent, bundle: Bundle, mut packed: File) -> Result<()> {
    let send = move |from: &mut _, to: &mut BlockingSender| {
        let mut to = io::BufWriter::with_capacity(64 << 10, to);
        frame::write(&mut to, &Errand::Deliver { run, message, bundle })?;
        if bundle.is_large() {
            to.flush()?;
            packed.seek(io::SeekFrom::Start(frame::read(from)?))?;
        }
        io::copy(&mut packed, &mut to)?;
        to.flush()?;
        frame::read::<Receipt>(from)
    };
    link.open().await?.blocking(send).await?.map_err(|refusal| anyhow!("the coordinator cannot store them: {refusal}"))
}
