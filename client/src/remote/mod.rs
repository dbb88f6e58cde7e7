//! A run on a coordinator: submit it, and follow it to its end over as many links as that takes.

mod connection;
mod download;
mod upload;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join;
use relux_engine::manifest::HumanDuration;
use relux_wire::net::Stream;
use relux_wire::request::Request;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

pub use connection::Connection;

use crate::shipping::SuiteUpload;
use crate::submission::{StopRequest, Submission, Update, stop_requested};
use connection::is_passing;
use download::Download;

/// As good as never, yet safe to add to a clock.
const LONGEST_PATIENCE: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) struct Remote {
    connection: Connection,
    /// `None` for a run that the coordinator has already.
    suite_upload: Option<SuiteUpload>,
    /// How long to keep trying without getting any further.
    patience: Duration,
    gives_up: Option<Instant>,
    pub(crate) ended_launchers: watch::Receiver<BTreeSet<String>>,
}

impl Remote {
    pub(crate) fn new(
        connection: Connection,
        suite_upload: Option<SuiteUpload>,
        patience: Duration,
    ) -> Self {
        let ended_launchers = watch::channel(BTreeSet::new()).1;
        Self {
            connection,
            suite_upload,
            patience: patience.min(LONGEST_PATIENCE),
            gives_up: None,
            ended_launchers,
        }
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.connection
    }

    pub(crate) fn host(&self) -> &str {
        let address = &self.connection.address;
        address
            .rsplit_once(':')
            .map_or(&**address, |(host, _)| host)
            .trim_matches(['[', ']'])
    }

    pub(crate) async fn execute(
        mut self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        stopped: StopRequest,
    ) -> Result<()> {
        let ending = self.converse(submission, updates, stopped).await;
        self.connection.close().await;
        ending
    }

    async fn converse(
        &mut self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        mut stopped: StopRequest,
    ) -> Result<()> {
        let run = submission.run_id.clone();
        if let Some(suite_upload) = self.suite_upload.take() {
            let cause = tokio::select! {
                submitted = self.submit(suite_upload, &submission, updates) => submitted.context("cannot send the suite").map(|()| None)?,
                cause = stop_requested(&mut stopped) => Some(cause),
            };
            if cause.is_some() {
                // It may have got there all the same.
                let _ = self
                    .connection
                    .ask::<bool>(&Request::Stop { run, cause })
                    .await;
                return Ok(());
            }
            updates.send(Update::Submitted).await?;
        }
        if submission.is_detached {
            return Ok(());
        }
        let advice = format!("`relux fleet fetch {run}` gets the rest, if the run goes on");
        let download = Download::new(run.clone(), submission.run_dir, &submission.spec.plan)?;
        self.follow(&run, download, updates, stopped)
            .await
            .map_err(|error| anyhow::anyhow!("{error:#}; {advice}"))
    }

    async fn submit(
        &mut self,
        suite_upload: SuiteUpload,
        submission: &Submission,
        updates: &mpsc::Sender<Update>,
    ) -> Result<()> {
        let upload = suite_upload.pack(submission).await?;
        loop {
            match upload.send(&self.connection, updates.downgrade()).await {
                Ok(()) => return Ok(()),
                Err(error) => self.recover(error, updates).await?,
            }
        }
    }

    async fn follow(
        &mut self,
        run: &str,
        mut download: Download,
        updates: &mpsc::Sender<Update>,
        mut stopped: StopRequest,
    ) -> Result<()> {
        loop {
            let error = match self.connection.begin::<()>(&download.request()).await {
                Err(error) => error,
                Ok(((), Stream { sender, receiver })) => {
                    self.gives_up = None;
                    let (from, to, updates) = (
                        receiver.into_blocking(),
                        sender.into_blocking(),
                        updates.clone(),
                    );
                    let receive =
                        spawn_blocking(move || (download.receive(from, to, &updates), download));
                    let pass_stop_on = async {
                        let cause = Some(stop_requested(&mut stopped).await);
                        // If this fails the link is lost, and it is sent again on the next.
                        let _ = self
                            .connection
                            .ask::<bool>(&Request::Stop {
                                run: run.to_owned(),
                                cause,
                            })
                            .await;
                        std::future::pending().await
                    };
                    let (ending, so_far) = tokio::select! {
                        received = receive => received?,
                        (never, ()) = join(pass_stop_on, self.report_ended_launchers(run)) => never,
                    };
                    let Err(error) = ending else { return Ok(()) };
                    download = so_far;
                    error
                }
            };
            self.recover(error, updates).await?;
        }
    }

    async fn report_ended_launchers(&self, run: &str) {
        let (mut ended, mut reported) = (self.ended_launchers.clone(), BTreeSet::new());
        loop {
            let news = ended
                .wait_for(|ended| *ended != reported)
                .await
                .map(|it| it.difference(&reported).next().cloned());
            let Ok(Some(launcher)) = news else { return };
            reported.insert(launcher.clone());
            let _ = self
                .connection
                .ask::<()>(&Request::LauncherEnded {
                    run: run.to_owned(),
                    launcher,
                })
                .await;
        }
    }

    /// Gets a new link if `error` calls for one, and passes the error on if not.
    async fn recover(
        &mut self,
        error: anyhow::Error,
        updates: &mpsc::Sender<Update>,
    ) -> Result<()> {
        if !is_passing(&error) {
            return Err(error);
        }
        let lost = format!(
            "lost the coordinator at {}: {error:#}",
            self.connection.address
        );
        let deadline = *self.gives_up.get_or_insert(Instant::now() + self.patience);
        anyhow::ensure!(Instant::now() < deadline, lost);
        let patience = HumanDuration(self.patience);
        updates
            .send(Update::Note(format!(
                "{lost}; trying again for up to {patience} (--reconnect-for sets that)"
            )))
            .await?;
        self.connection
            .renew(deadline)
            .await
            .map_err(|error| anyhow::anyhow!("{lost}, and then: {error}"))?;
        Ok(updates
            .send(Update::Note("the coordinator is back".to_owned()))
            .await?)
    }
}
