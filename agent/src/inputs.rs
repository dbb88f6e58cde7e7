//! Fetches from the coordinator the log folders of the tests that another test reads, each once.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use relux_files::{BundleError, FileError, bundle, remove_folder};
use relux_model::ids::RunKey;
use relux_model::plan::TestIndex;
use relux_model::{Blame, Bundle, Fault};
use relux_wire::messages::{TestName, TransferRequest};
use relux_wire::net::{BlockingReceiver, Link, LinkError};
use relux_wire::request::Answer;
use tokio::sync::{OnceCell, watch};
use tokio::task::{JoinError, spawn_blocking};

use crate::PreparedRun;
use crate::handover::Handover;

/// The log folders of one run that have been fetched, and the way to get more.
pub(crate) struct Inputs {
    run: RunKey,
    link: watch::Receiver<Option<Link>>,
    /// One cell for each test, which is set once its folder is here.
    fetched: Vec<OnceCell<()>>,
    pub handover: Arc<Handover>,
}

/// A test cannot start, for want of the files of one of its prerequisites.
#[derive(Debug, thiserror::Error)]
#[error("cannot fetch the files of {prerequisite}: {cause}")]
pub(crate) struct InputError {
    prerequisite: String,
    cause: FetchError,
}

#[derive(Debug, thiserror::Error)]
enum FetchError {
    #[error("the link is lost")]
    NoLink,
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Folder(#[from] FileError),
    #[error(transparent)]
    Bundle(#[from] BundleError),
    #[error(transparent)]
    Panicked(#[from] JoinError),
}

impl Blame for InputError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

impl Inputs {
    /// For a run that has this many `tests`. `link` holds the agent's present link, if it has one.
    pub fn new(
        run: RunKey,
        link: watch::Receiver<Option<Link>>,
        tests: usize,
        handover: Handover,
    ) -> Self {
        Self {
            run,
            link,
            handover: Arc::new(handover),
            fetched: vec![OnceCell::new(); tests],
        }
    }

    /// Brings the folders that `test` reads into the run directory, and what its prerequisites
    /// have left into the shared artifacts.
    pub async fn fetch(&self, run: &PreparedRun, test: TestIndex) -> Result<(), InputError> {
        let blame = |input: TestIndex| {
            move |cause| InputError {
                prerequisite: run.suite.tests()[input].id.clone(),
                cause,
            }
        };
        for input in run.suite.inputs(test) {
            self.fetch_once(run, input).await.map_err(blame(input))?;
        }
        if self.handover.is_waiter(test) {
            for input in self.handover.missing_for(test) {
                self.take_over(run, input).await.map_err(blame(input))?;
            }
        }
        Ok(())
    }

    async fn take_over(&self, run: &PreparedRun, test: TestIndex) -> Result<(), FetchError> {
        self.fetch_once(run, test).await?;
        let handover = self.handover.clone();
        let folder = run.host.run_dir.join(&run.suite.tests()[test].log_dir);
        Ok(spawn_blocking(move || handover.receive(test, &folder)).await??)
    }

    async fn fetch_once(&self, run: &PreparedRun, test: TestIndex) -> Result<(), FetchError> {
        self.fetched[test]
            .get_or_try_init(|| self.fetch_one(run, test))
            .await?;
        Ok(())
    }

    async fn fetch_one(&self, run: &PreparedRun, test: TestIndex) -> Result<(), FetchError> {
        // An attempt at that test whose lease is void may still be writing there.
        let _lock = run.test_locks[test].lock().await;
        let planned = &run.suite.tests()[test];
        let folder = run.host.run_dir.join(&planned.log_dir);
        let request = TransferRequest::Input {
            run: self.run,
            test,
            name: Some(TestName::of(planned)),
            has_copy: folder.is_dir(),
        };

        let link = self.link.borrow().clone().ok_or(FetchError::NoLink)?;
        let mut stream = link.open().await?;
        stream.sender.send(&request).await?;
        stream.blocking(move |from, _| receive(from, &folder)).await
    }
}

/// Replaces `folder` with what the coordinator sends, unless it says that the folder is good.
fn receive(from: &mut BlockingReceiver, folder: &Path) -> Result<(), FetchError> {
    let answer: Answer<Option<Bundle>> = from.expect()?;
    let Some(bundle) = answer.map_err(FetchError::Refused)? else {
        return Ok(());
    };
    remove_folder(folder).map_err(FileError::at(folder))?;
    fs::create_dir_all(folder).map_err(FileError::at(folder))?;
    Ok(bundle::unpack_into(&bundle, from, folder)?)
}
