//! Gets the messages that come with files to the coordinator.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use relux_files::Packing;
use relux_files::frame;
use relux_model::Bundle;
use relux_model::agent::{Assignment, AttemptEnd, FromAgent};
use relux_model::ids::RunKey;
use relux_model::verdict::Warning;
use relux_wire::messages::{Receipt, TransferRequest};
use relux_wire::net::{BlockingSender, Link};
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::timeout;

use super::Agent;
use super::spool::Spooled;
use crate::slot::with_pulse;

/// For the largest bundle on a slow disk. One that takes longer is on a disk that hangs.
const PACKING_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Most small results are acknowledged sooner than this, and so never touch the disk.
const SPOOL_AFTER: Duration = Duration::from_millis(200);

impl Agent {
    /// Spools a test's result, and sends it until it is acknowledged or its lease is void.
    pub(super) async fn deliver_result(
        self: Arc<Self>,
        order: Assignment,
        mut message: FromAgent,
        packing: Packing,
    ) {
        let agent = self.clone();
        let pack = spawn_blocking(move || {
            let mut packer = agent.spool.packer(order.lease);
            let (bundle, missing) = agent.pack(&packing, &mut packer)?;
            if let FromAgent::Ended {
                end: AttemptEnd::Finished(outcome),
                ..
            } = &mut message
            {
                let warning = |what| Warning {
                    message: format!("of its artifacts, {what}"),
                    location: None,
                };
                outcome.warnings.extend(missing.into_iter().map(warning));
            }
            io::Result::Ok((
                Spooled {
                    order,
                    message,
                    bundle,
                },
                packer.into_small(),
            ))
        });
        let deliver = async {
            let (spooled, small) = timeout(PACKING_TIMEOUT, pack).await???;
            let mut sending = pin!(self.send_until_acknowledged(&spooled, small.clone()));
            if small.is_some()
                && self.link.borrow().is_some()
                && let Ok(sent) = timeout(SPOOL_AFTER, &mut sending).await
            {
                return sent;
            }
            block_in_place(|| self.spool.save(&spooled, small.as_deref()))?;
            sending.await
        };
        self.see_through(order, deliver).await;
    }

    /// For a result that an earlier process left in the spool.
    pub(super) async fn deliver_spooled(self: Arc<Self>, spooled: Spooled) {
        self.see_through(spooled.order, self.send_until_acknowledged(&spooled, None))
            .await;
    }

    async fn send_until_acknowledged(
        &self,
        spooled: &Spooled,
        small: Option<Arc<[u8]>>,
    ) -> Result<()> {
        let (
            Spooled {
                order: Assignment { run, lease, .. },
                message,
                bundle,
            },
            mut links,
        ) = (spooled, self.link.subscribe());
        loop {
            let link = links
                .wait_for(|link| link.as_ref().is_some_and(|it| !it.is_closed()))
                .await?
                .clone();
            let Some(link) = link.filter(|_| self.lease_table().held(*lease).is_some()) else {
                return Ok(());
            };
            let errand = TransferRequest::Deliver {
                run: *run,
                message: message.clone(),
                bundle: *bundle,
            };
            let sent = match &small {
                Some(bytes) => send_small(&link, errand, bytes).await,
                None => send(&link, errand, *bundle, self.spool.open_bundle(*lease)?).await,
            };
            if sent.is_ok() || !link.is_closed() {
                return sent;
            }
        }
    }

    async fn see_through(
        &self,
        Assignment { run, lease, .. }: Assignment,
        send: impl Future<Output = Result<()>>,
    ) {
        let sent: Result<()> = with_pulse(
            &self.outbox,
            FromAgent::Alive {
                slot: None,
                lease: Some(lease),
            },
            send,
        )
        .await;
        self.spool.remove(lease);
        match sent
            .map_err(|error| AttemptEnd::HostFault(format!("cannot send its files: {error:#}")))
        {
            Ok(()) => self.lease_table().settle(lease),
            Err(end) => drop(
                self.outbox
                    .send(FromAgent::Ended { run, lease, end }.into())
                    .await,
            ),
        }
    }

    /// Sends a run's shared files. If the link is lost, the coordinator asks for them again.
    pub(super) async fn deliver_share(self: Arc<Self>, run: RunKey, packing: Packing) {
        let (Some(link), agent) = (self.link.borrow().clone(), self.clone()) else {
            return;
        };
        let pack = spawn_blocking(move || {
            let mut file = tempfile::tempfile_in(&agent.spool.0)?;
            let packed = agent.pack(&packing, &mut file)?;
            file.rewind().map(|()| (packed, file))
        });
        let sent = async {
            let ((bundle, missing), file) = pack.await??;
            let fault = (!missing.is_empty()).then(|| missing.join("; "));
            send(
                &link,
                TransferRequest::Deliver {
                    run,
                    message: FromAgent::Collected { run, fault },
                    bundle,
                },
                bundle,
                file,
            )
            .await
        };
        if let Some(error) = sent.await.err().filter(|_| !link.is_closed()) {
            let fault = Some(format!("cannot send its files: {error:#}"));
            let _ = self
                .outbox
                .send(FromAgent::Collected { run, fault }.into())
                .await;
        }
    }

    fn pack(&self, packing: &Packing, to: impl Write + Send) -> io::Result<(Bundle, Vec<String>)> {
        self.config
            .account
            .run(|| relux_files::bundle::pack(packing, to))?
    }
}

fn refused(why: String) -> anyhow::Error {
    anyhow!("the coordinator cannot store them: {why}")
}

async fn send_small(link: &Link, errand: TransferRequest, packed: &[u8]) -> Result<()> {
    let mut stream = link.open().await?;
    stream
        .sender
        .send_bytes(&[&frame::encode(&errand)?, packed].concat())
        .await?;
    stream.receiver.expect::<Receipt>().await?.map_err(refused)
}

async fn send(
    link: &Link,
    errand: TransferRequest,
    bundle: Bundle,
    mut packed: File,
) -> Result<()> {
    let send = move |from: &mut _, to: &mut BlockingSender| {
        let mut to = io::BufWriter::with_capacity(64 << 10, to);
        frame::write(&mut to, &errand)?;
        if relux_files::bundle::is_large(&bundle) {
            to.flush()?;
            packed.seek(io::SeekFrom::Start(frame::read(from)?))?;
        }
        io::copy(&mut packed, &mut to)?;
        to.flush()?;
        frame::read::<Receipt>(from)
    };
    link.open().await?.blocking(send).await?.map_err(refused)
}
