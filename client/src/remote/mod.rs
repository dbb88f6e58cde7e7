//! A run on a coordinator: submit it, and follow it to its end over as many links as that takes.

mod connection;
mod download;
mod error;
mod upload;

use std::collections::BTreeSet;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use relux_engine::manifest::HumanDuration;
use relux_model::event::WARNING_PREFIX;
use relux_model::verdict::StopCause;
use relux_wire::capabilities;
use relux_wire::net::Stream;
use relux_wire::request::Request;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

pub use connection::Connection;
pub use error::{RemoteError, UnpackError};

use crate::shipping::{SuiteUpload, WITHOUT_WORKSPACE};
use crate::submission::{StopRequest, Submission, Update, stop_requested};
use download::Download;
use upload::Upload;

/// A time that is as good as for ever, yet safe to add to a clock.
const MAX_RECONNECT_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// One run on a coordinator, as its client sees it.
pub(crate) struct Remote {
    connection: Connection,
    /// `None` for a run that the coordinator has already.
    suite_upload: Option<SuiteUpload>,
    /// How long to keep trying without getting any further.
    reconnect_timeout: Duration,
    /// When to stop trying. `None` while all is well.
    gives_up_at: Option<Instant>,
    /// The launchers that will bring no more agents, which the coordinator is to be told of.
    pub(crate) ended_launchers: watch::Receiver<BTreeSet<String>>,
}

impl Remote {
    pub(crate) fn new(
        connection: Connection,
        suite_upload: Option<SuiteUpload>,
        reconnect_timeout: Duration,
    ) -> Self {
        let (_no_launchers, ended_launchers) = watch::channel(BTreeSet::new());
        Self {
            connection,
            suite_upload,
            reconnect_timeout: reconnect_timeout.min(MAX_RECONNECT_TIMEOUT),
            gives_up_at: None,
            ended_launchers,
        }
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.connection
    }

    /// The coordinator's address, without its port.
    pub(crate) fn host(&self) -> &str {
        let address = self.connection.address.as_str();
        let host = address
            .rsplit_once(':')
            .map_or(address, |(host, _port)| host);
        host.trim_matches(['[', ']'])
    }

    /// Submits the run if need be, and sends updates until it is over or detached.
    pub(crate) async fn execute(
        mut self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        stop: StopRequest,
    ) -> Result<(), RemoteError> {
        let ending = self.submit_and_follow(submission, updates, stop).await;
        self.connection.close().await;
        ending
    }

    async fn submit_and_follow(
        &mut self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        mut stop: StopRequest,
    ) -> Result<(), RemoteError> {
        let run = submission.run_id.clone();
        if let Some(suite) = self.suite_upload.take() {
            let interruption = tokio::select! {
                submitted = self.submit(suite, &submission, updates) => {
                    submitted.map_err(|cause| RemoteError::Submit(Box::new(cause)))?;
                    None
                }
                cause = stop_requested(&mut stop) => Some(cause),
            };
            if let Some(cause) = interruption {
                // The run may have got there all the same.
                self.send_stop(&run, cause).await;
                return Ok(());
            }
            updates.send(Update::Submitted).await?;
        }
        if submission.is_detached {
            return Ok(());
        }

        let download = Download::new(run.clone(), submission.run_dir, &submission.spec.plan)?;
        let followed = self.follow(&run, download, updates, stop).await;
        followed.map_err(|cause| RemoteError::Follow {
            run,
            cause: Box::new(cause),
        })
    }

    async fn submit(
        &mut self,
        suite: SuiteUpload,
        submission: &Submission,
        updates: &mpsc::Sender<Update>,
    ) -> Result<(), RemoteError> {
        if !self.connection.coordinator_has(capabilities::WORKSPACE) {
            let address = &self.connection.address;
            let text = format!(
                "{WARNING_PREFIX}the coordinator at {address} should be upgraded: by way of it, {WITHOUT_WORKSPACE}"
            );
            updates.send(Update::Advice(text)).await?;
        }
        let upload = Arc::new(Upload::new(suite, submission, updates).await?);
        while let Err(error) = upload.send(&self.connection, updates.downgrade()).await {
            self.recover(error, updates).await?;
        }
        Ok(())
    }

    async fn follow(
        &mut self,
        run: &str,
        mut download: Download,
        updates: &mpsc::Sender<Update>,
        mut stop: StopRequest,
    ) -> Result<(), RemoteError> {
        loop {
            let Stream { sender, receiver } = match self.connection.begin(&download.request()).await
            {
                Ok(((), stream)) => stream,
                Err(error) => {
                    self.recover(error, updates).await?;
                    continue;
                }
            };
            self.gives_up_at = None;

            let from = receiver.into_blocking();
            let to = sender.into_blocking();
            let download_updates = updates.clone();
            let receiving = spawn_blocking(move || {
                let ending = download.receive(from, to, &download_updates);
                (ending, download)
            });
            let (ending, so_far) = tokio::select! {
                received = receiving => received?,
                never = self.keep_coordinator_informed(run, &mut stop) => never,
            };
            let Err(error) = ending else { return Ok(()) };
            download = so_far;
            self.recover(error, updates).await?;
        }
    }

    /// Passes on a request to stop, and the end of each launcher. This begins anew with each link,
    /// so whatever was lost with the last one is sent again.
    async fn keep_coordinator_informed(&self, run: &str, stop: &mut StopRequest) -> ! {
        let pass_stop_on = async { self.send_stop(run, stop_requested(stop).await).await };
        join(pass_stop_on, self.report_ended_launchers(run)).await;
        pending().await
    }

    async fn send_stop(&self, run: &str, cause: StopCause) {
        let request = Request::Stop {
            run: run.to_owned(),
            cause: Some(cause),
        };
        if let Err(error) = self.connection.request::<bool>(&request).await {
            tracing::debug!(%error, "cannot tell the coordinator to stop the run");
        }
    }

    async fn report_ended_launchers(&self, run: &str) {
        let mut ended = self.ended_launchers.clone();
        let mut reported = BTreeSet::new();
        loop {
            let next = match ended.wait_for(|ended| *ended != reported).await {
                Ok(ended) => ended.difference(&reported).next().cloned(),
                // The run has no launchers, or none are left.
                Err(_) => None,
            };
            let Some(launcher) = next else { return };
            reported.insert(launcher.clone());

            let run = run.to_owned();
            let request = Request::LauncherEnded { run, launcher };
            if let Err(error) = self.connection.request::<()>(&request).await {
                tracing::debug!(%error, "cannot tell the coordinator that a launcher has ended");
            }
        }
    }

    /// Gets a new link if `error` is that the old one failed, and passes any other error on.
    async fn recover(
        &mut self,
        error: RemoteError,
        updates: &mpsc::Sender<Update>,
    ) -> Result<(), RemoteError> {
        let cause = match error {
            RemoteError::Link(cause) if cause.is_transient() => cause,
            other => return Err(other),
        };
        let address = self.connection.address.clone();
        let lost = RemoteError::Lost {
            address: address.clone(),
            cause: cause.clone(),
        };
        let deadline = *self
            .gives_up_at
            .get_or_insert(Instant::now() + self.reconnect_timeout);
        if Instant::now() >= deadline {
            return Err(lost);
        }

        let timeout = HumanDuration(self.reconnect_timeout);
        let note = format!("{lost}; trying again for up to {timeout} (--reconnect-for sets that)");
        updates.send(Update::Note(note)).await?;
        if let Err(redial) = self.connection.renew(deadline).await {
            let redial = Box::new(redial);
            return Err(RemoteError::NoNewLink {
                address,
                cause,
                redial,
            });
        }
        updates
            .send(Update::Note("the coordinator is back".to_owned()))
            .await?;
        Ok(())
    }
}
