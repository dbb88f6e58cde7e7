//! Gets the messages that come with files to the coordinator: a test's result with its logs, and a
//! run's shared files.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use relux_files::bundle::{self, Packed};
use relux_files::{BundleError, Packing};
use relux_model::Bundle;
use relux_model::agent::{Assignment, AttemptEnd, FromAgent};
use relux_model::ids::RunKey;
use relux_model::verdict::Warning;
use relux_wire::messages::{Receipt, TransferRequest};
use relux_wire::net::{BlockingReceiver, BlockingSender, Link, LinkError};
use tokio::task::{JoinError, block_in_place, spawn_blocking};
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use super::RemoteAgent;
use super::spool::{SpoolError, Spooled};
use crate::slot::with_heartbeat;

/// The time for the largest bundle on a slow disk. One that takes longer is on a disk that hangs.
const PACKING_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Most small results are acknowledged sooner than this, and so never touch the disk.
const SPOOL_AFTER: Duration = Duration::from_millis(200);

const SEND_BUFFER: usize = 64 << 10;

/// Why files did not get to the coordinator.
#[derive(Debug, thiserror::Error)]
enum UploadError {
    #[error(transparent)]
    Pack(#[from] BundleError),
    #[error(transparent)]
    PackingHangs(#[from] Elapsed),
    #[error(transparent)]
    Panicked(#[from] JoinError),
    #[error(transparent)]
    Spool(#[from] SpoolError),
    #[error(transparent)]
    RunAs(#[from] crate::RunAsError),
    /// The agent cannot use a file that has no name.
    #[error(transparent)]
    Host(#[from] io::Error),
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("the coordinator cannot store them: {0}")]
    Refused(String),
}

/// A result whose files are packed.
struct PackedResult {
    spooled: Spooled,
    /// The bundle's bytes if they are few. If not, they are in the spool.
    in_memory: Option<Vec<u8>>,
}

impl RemoteAgent {
    /// Spools a test's result, and sends it until it is acknowledged or its lease is void.
    pub(super) async fn deliver_result(
        self: Arc<Self>,
        assignment: Assignment,
        message: FromAgent,
        files: Packing,
    ) {
        let agent = self.clone();
        let packing = spawn_blocking(move || agent.pack_result(assignment, message, &files));
        let delivery = async {
            let PackedResult { spooled, in_memory } = timeout(PACKING_TIMEOUT, packing).await???;
            let mut sending = pin!(self.send_until_acknowledged(&spooled, in_memory.as_deref()));

            let may_skip_spool = in_memory.is_some() && self.link.borrow().is_some();
            if may_skip_spool && let Ok(sent) = timeout(SPOOL_AFTER, &mut sending).await {
                return sent;
            }
            block_in_place(|| self.spool.save(&spooled, in_memory.as_deref()))?;
            sending.await
        };
        self.finish_delivery(assignment, delivery).await;
    }

    /// Sends a result that an earlier process left in the spool.
    pub(super) async fn deliver_spooled(self: Arc<Self>, spooled: Spooled) {
        let delivery = self.send_until_acknowledged(&spooled, None);
        self.finish_delivery(spooled.assignment, delivery).await;
    }

    /// Sends a run's shared files. If the link is lost, the coordinator asks for them again.
    pub(super) async fn deliver_shared_files(self: Arc<Self>, run: RunKey, files: Packing) {
        let Some(link) = self.link.borrow().clone() else {
            return;
        };
        if let Err(error) = self.send_shared_files(&link, run, files).await
            && !link.is_closed()
        {
            let fault = Some(format!("cannot send its files: {error}"));
            self.report(FromAgent::Collected { run, fault }).await;
        }
    }

    fn pack_result(
        &self,
        assignment: Assignment,
        mut message: FromAgent,
        files: &Packing,
    ) -> Result<PackedResult, UploadError> {
        let mut writer = self.spool.bundle_writer(assignment.lease);
        let Packed { bundle, omissions } = self.pack(files, &mut writer)?;
        if let FromAgent::Ended { end, .. } = &mut message
            && let AttemptEnd::Finished(outcome) = end
        {
            for omission in omissions {
                outcome.warnings.push(Warning {
                    message: format!("of its artifacts, {omission}"),
                    location: None,
                });
            }
        }
        Ok(PackedResult {
            spooled: Spooled {
                assignment,
                message,
                bundle,
            },
            in_memory: writer.into_small(),
        })
    }

    /// Packs as the user that runs the tests, so that a test cannot have other files sent.
    fn pack(&self, files: &Packing, to: impl Write + Send) -> Result<Packed, UploadError> {
        Ok(self.config.user.run(|| bundle::pack_folder(files, to))??)
    }

    async fn send_until_acknowledged(
        &self,
        spooled: &Spooled,
        in_memory: Option<&[u8]>,
    ) -> Result<(), UploadError> {
        let Assignment { run, lease, .. } = spooled.assignment;
        loop {
            let link = self.open_link().await;
            if self.lease_table().held(lease).is_none() {
                return Ok(());
            }

            let request = TransferRequest::Deliver {
                run,
                message: spooled.message.clone(),
                bundle: spooled.bundle,
            };
            let sent = match in_memory {
                Some(bytes) => send_from_memory(&link, &request, bytes).await,
                None => {
                    let file = self.spool.open_bundle(lease)?;
                    send_from_file(&link, request, spooled.bundle, file).await
                }
            };
            // Only the loss of the link is a reason to try again.
            if sent.is_ok() || !link.is_closed() {
                return sent;
            }
        }
    }

    /// Waits until the agent has a link that is open.
    async fn open_link(&self) -> Link {
        let mut links = self.link.subscribe();
        loop {
            let link = links.borrow_and_update().clone();
            if let Some(link) = link.filter(|link| !link.is_closed()) {
                return link;
            }
            // This cannot fail, since `self` holds the sender.
            let _ = links.changed().await;
        }
    }

    /// Sends heartbeats while the `delivery` lasts. If it fails, the attempt ends as a host fault.
    async fn finish_delivery(
        &self,
        assignment: Assignment,
        delivery: impl Future<Output = Result<(), UploadError>>,
    ) {
        let Assignment { run, lease, .. } = assignment;
        let heartbeat = FromAgent::Alive {
            slot: None,
            lease: Some(lease),
        };
        let delivered = with_heartbeat(&self.outbox, heartbeat, delivery).await;
        self.spool.remove(lease);
        match delivered {
            Ok(()) => self.lease_table().settle(lease),
            Err(error) => {
                let end = AttemptEnd::HostFault(format!("cannot send its files: {error}"));
                self.report(FromAgent::Ended { run, lease, end }).await;
            }
        }
    }

    async fn send_shared_files(
        self: &Arc<Self>,
        link: &Link,
        run: RunKey,
        files: Packing,
    ) -> Result<(), UploadError> {
        let agent = self.clone();
        let packing = spawn_blocking(move || {
            let mut file = agent.spool.scratch_file()?;
            let packed = agent.pack(&files, &mut file)?;
            file.rewind()?;
            Ok::<_, UploadError>((packed, file))
        });
        let (Packed { bundle, omissions }, file) = packing.await??;

        let fault = (!omissions.is_empty()).then(|| omissions.join("; "));
        let message = FromAgent::Collected { run, fault };
        let request = TransferRequest::Deliver {
            run,
            message,
            bundle,
        };
        send_from_file(link, request, bundle, file).await
    }
}

/// Sends the request and its bundle in one write.
async fn send_from_memory(
    link: &Link,
    request: &TransferRequest,
    bundle: &[u8],
) -> Result<(), UploadError> {
    let mut bytes = link.version().encode(request).map_err(LinkError::from)?;
    bytes.extend_from_slice(bundle);
    let mut stream = link.open().await?;
    stream.sender.send_bytes(&bytes).await?;
    let receipt: Receipt = stream.receiver.expect().await?;
    receipt.map_err(UploadError::Refused)
}

async fn send_from_file(
    link: &Link,
    request: TransferRequest,
    bundle: Bundle,
    mut file: File,
) -> Result<(), UploadError> {
    let send = move |from: &mut BlockingReceiver, to: &mut BlockingSender| {
        to.send(&request)?;
        if bundle::is_large(&bundle) {
            let offset: u64 = from.expect()?;
            file.seek(SeekFrom::Start(offset))?;
        }
        let mut to = io::BufWriter::with_capacity(SEND_BUFFER, to);
        io::copy(&mut file, &mut to)?;
        to.flush()?;

        let receipt: Receipt = from.expect()?;
        receipt.map_err(UploadError::Refused)
    };
    link.open().await?.blocking(send).await
}
