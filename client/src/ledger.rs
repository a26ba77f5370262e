//! Making, following and reading ledgers.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use parking_lot::Mutex;
use reqwest::{Method, RequestBuilder, StatusCode};
use skep_protocol::ledger::{BlockHash, BlockName, Blocks, Keep, LedgerId, LedgerStatus, Shape, Verified};

use crate::api::requests::{AppendQuery, CreateLedgerQuery, FollowQuery, ShrinkQuery};
use crate::api::{self, Appended, BlockHead, Conviction, CreatedLedger, LedgerList, Shrunk, Verifying, framing};
use crate::lines::Lines;
use crate::{Client, ClientError, Download};

/// Where a block stands: its height, and the hash that it follows.
pub type BlockPlace = (u64, BlockHash);

impl Client {
    /// Makes an empty log, or with `bitcoin` a ledger of the Bitcoin blocks from that place on.
    pub async fn create_ledger(&self, shape: Shape, bitcoin: Option<BlockPlace>) -> Result<LedgerId, ClientError> {
        let (height, previous) = bitcoin.unzip();
        let query = CreateLedgerQuery { k: Some(shape.k()), group_size: Some(shape.group_bytes()), height, previous };
        Ok(self.long_request::<CreatedLedger>(self.request(Method::POST, "/skep/ledgers").query(&query)).await?.id)
    }

    /// The ledgers that the node follows, without asking their other followers.
    pub async fn ledgers(&self) -> Result<Vec<LedgerStatus>, ClientError> {
        Ok(self.long_call::<LedgerList>(Method::GET, "/skep/ledgers").await?.ledgers)
    }

    /// What the node and the followers have of any ledger.
    pub async fn ledger_status(&self, id: LedgerId) -> Result<LedgerStatus, ClientError> {
        self.long_call(Method::GET, &format!("/skep/ledgers/{id}")).await
    }

    /// Adds blocks, each a stream of its bytes. With `from`, only if the first would stand there.
    ///
    /// If a block cannot be read or is refused, those before it are kept, and the result has a `failure`.
    pub async fn append_blocks<B>(
        &self,
        id: LedgerId,
        from: Option<BlockPlace>,
        list: bool,
        blocks: impl Stream<Item = B> + Send + 'static,
    ) -> Result<Appended, ClientError>
    where
        B: Stream<Item = io::Result<Bytes>> + Send + 'static,
    {
        let input_error = Arc::new(Mutex::new(None));
        let body_error = input_error.clone();
        let encode = |data: Bytes| Bytes::from(framing::encode(&data).concat());
        let frames = blocks.flat_map(move |block| block.map_ok(encode).chain(stream::iter([Ok(framing::END)])));
        // The body ends in good order, and so the node can still say how far it got.
        let frames = frames.take_while(move |frame| {
            *body_error.lock() = frame.as_ref().err().map(ToString::to_string);
            future::ready(frame.is_ok())
        });
        let (height, previous) = from.unzip();
        let request = self.ledger_post(id, "blocks").query(&AppendQuery { list: Some(list), height, previous });
        let response = self.send_body(request, frames.boxed()).await?;
        let status = response.status();
        // A failure's reply is an `Appended` too.
        let mut appended: Appended = self.json(response).await?;
        if status == StatusCode::UNAUTHORIZED {
            return Err(ClientError::Token);
        }
        if status.is_success() == appended.failure.is_some() {
            return Err(self.foreign(format!("it answered {status}")));
        }
        // The node may have refused an earlier block than the one that could not be read.
        let is_cut_short = status.is_success() || status == StatusCode::BAD_REQUEST;
        if let Some(message) = input_error.lock().take().filter(|_| is_cut_short) {
            appended.failure = Some(api::ErrorBody { code: StatusCode::BAD_REQUEST.as_u16(), message });
        }
        Ok(appended)
    }

    /// Has the node follow a ledger. If it follows already and keeps less, this takes a pass through the chain.
    pub async fn follow_ledger(&self, id: LedgerId, keep: Keep) -> Result<(), ClientError> {
        let keep = match keep {
            Keep::Fragments(count) => count.to_string(),
            Keep::Full => "full".into(),
        };
        self.long_command(self.ledger_post(id, "follow").query(&FollowQuery { keep })).await
    }

    /// Returns once the node has checked every block, or an attempt to has failed.
    pub async fn wait_for_ledger(&self, id: LedgerId) -> Result<(), ClientError> {
        self.long_command(self.ledger_post(id, "wait")).await
    }

    /// Lets the owner append without hearing from the followers that are silent.
    pub async fn unlock_ledger(&self, id: LedgerId) -> Result<(), ClientError> {
        self.long_command(self.ledger_post(id, "unlock")).await
    }

    /// Starts to read a block.
    pub async fn block(&self, id: LedgerId, name: BlockName) -> Result<(BlockHead, Download), ClientError> {
        let request = self.request(Method::GET, &format!("/skep/ledgers/{id}/blocks/{name}"));
        let head = self.start_reported(request).await?;
        let block = head.header(api::SKEP_BLOCK).and_then(|json| serde_json::from_slice(json).ok());
        Ok((block.ok_or_else(|| self.foreign("it did not describe the block"))?, self.receive(head)?))
    }

    /// Reads and checks a whole chain, and every follower's fragments.
    pub async fn verify_ledger(
        &self,
        id: LedgerId,
        mut progress: impl FnMut(Verified),
    ) -> Result<Verified, ClientError> {
        let mut lines = Lines::start(self, self.ledger_post(id, "verify")).await?;
        loop {
            match lines.next().await? {
                Verifying::Progress(verified) => progress(verified),
                Verifying::Done(verified) => return Ok(verified),
                Verifying::Error { message } => return Err(ClientError::Ledger(message)),
            }
        }
    }

    /// Keeps at most `fragments` of each of these blocks, and returns the bytes freed.
    pub async fn shrink_ledger(
        &self,
        id: LedgerId,
        fragments: usize,
        blocks: Blocks,
        force: bool,
    ) -> Result<u64, ClientError> {
        let mut query = ShrinkQuery { keep: fragments, force: Some(force), below: None, older_than: None };
        match blocks {
            Blocks::All => {}
            Blocks::Below(height) => query.below = Some(height),
            Blocks::OlderThan(age) => query.older_than = Some(format!("{}s", age.as_secs())),
            _ => return Err(ClientError::Ledger(format!("this client cannot shrink {blocks:?}"))),
        }
        Ok(self.long_request::<Shrunk>(self.ledger_post(id, "shrink").query(&query)).await?.freed_bytes)
    }

    /// Has the node check the evidence against one liar, and shun it if that holds.
    pub async fn check_evidence(&self, evidence: String) -> Result<Conviction, ClientError> {
        self.long_request(self.request(Method::POST, "/skep/ledgers/evidence").body(evidence)).await
    }

    fn ledger_post(&self, id: LedgerId, action: &str) -> RequestBuilder {
        self.request(Method::POST, &format!("/skep/ledgers/{id}/{action}"))
    }
}
