//! Fetches the log folders of the tests that another one reads, each once.

use std::io;

use relux_files::frame;
use relux_files::remove_folder;
use relux_model::Bundle;
use relux_model::ids::RunKey;
use relux_model::plan::TestIndex;
use relux_wire::messages::TransferRequest;
use relux_wire::net::Link;
use relux_wire::request::Answer;
use tokio::sync::{OnceCell, watch};

use crate::PreparedRun;

pub(crate) struct Inputs {
    run: RunKey,
    link: watch::Receiver<Option<Link>>,
    fetched: Vec<OnceCell<()>>,
}

impl Inputs {
    pub(super) fn new(run: RunKey, link: watch::Receiver<Option<Link>>, tests: usize) -> Self {
        Self {
            run,
            link,
            fetched: vec![OnceCell::new(); tests],
        }
    }

    pub async fn fetch(&self, stage: &PreparedRun, test: TestIndex) -> io::Result<()> {
        for input in stage.suite.inputs(test) {
            let id = &stage.suite.tests()[input].id;
            let fetched = self.fetched[input]
                .get_or_try_init(|| self.fetch_one(stage, input))
                .await;
            fetched.map_err(|error| {
                io::Error::other(format!("cannot fetch the files of {id}: {error}"))
            })?;
        }
        Ok(())
    }

    async fn fetch_one(&self, stage: &PreparedRun, test: TestIndex) -> io::Result<()> {
        // An attempt at it whose lease is void may still be writing there.
        let _turn = stage.turns[test].lock().await;
        let link = self
            .link
            .borrow()
            .clone()
            .ok_or_else(|| io::Error::other("the link is lost"))?;
        let (mut stream, folder) = (
            link.open().await?,
            stage.host.run_dir.join(&stage.suite.tests()[test].log_dir),
        );
        stream
            .sender
            .send(&TransferRequest::Input {
                run: self.run,
                test,
                has_one: folder.is_dir(),
            })
            .await?;
        let unpack = move |from: &mut _, _: &mut _| {
            let Some(bundle) =
                frame::read::<Answer<Option<Bundle>>>(from)?.map_err(io::Error::other)?
            else {
                return Ok(());
            };
            remove_folder(&folder).and_then(|()| std::fs::create_dir_all(&folder))?;
            relux_files::bundle::unpack(&bundle, from, &folder)
        };
        stream.blocking(unpack).await
    }
}
