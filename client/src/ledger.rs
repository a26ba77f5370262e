//! Making, following and reading ledgers.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use parking_lot::Mutex;
use reqwest::{Method, StatusCode};
use serde::de::IgnoredAny;
use skep_protocol::ledger::{BlockHash, BlockName, Blocks, Keep, LedgerId, LedgerStatus, Shape, Verified};

use crate::api::{self, Appended, BlockHead, Conviction, CreatedLedger, LedgerList, Shrunk, Verifying};
use crate::lines::Lines;
use crate::{Client, ClientError, Download};

/// Where a block stands: its height, and the hash that it follows.
pub type BlockPlace = (u64, BlockHash);

/// Any length that fits a piece's four bytes would do.
const MAX_PIECE_BYTES: usize = 1 << 20;
const END_OF_BLOCK: Bytes = Bytes::from_static(&[0; 4]);

impl Client {
    /// Makes an empty log, or with `bitcoin` a ledger of the Bitcoin blocks from that place on.
    pub async fn create_ledger(&self, shape: Shape, bitcoin: Option<BlockPlace>) -> Result<LedgerId, ClientError> {
        let path = format!("/skep/ledgers?k={}&group_size={}{}", shape.k(), shape.group_bytes(), place_query(bitcoin));
        Ok(self.long_call::<CreatedLedger>(Method::POST, &path).await?.id)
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
        let unreadable = Arc::new(Mutex::new(None));
        let noted = unreadable.clone();
        let frames = blocks.flat_map(|block| block.map_ok(pieces).chain(stream::iter([Ok(END_OF_BLOCK)])));
        // The body ends in good order, and so the node can still say how far it got.
        let frames = frames.take_while(move |frame| {
            *noted.lock() = frame.as_ref().err().map(ToString::to_string);
            future::ready(frame.is_ok())
        });
        let path = format!("/skep/ledgers/{id}/blocks?list={list}{}", place_query(from));
        let response = self.send_body(self.request(Method::POST, &path), frames.boxed()).await?;
        let status = response.status();
        let mut appended: Appended = self.json(response).await?;
        if status == StatusCode::UNAUTHORIZED {
            return Err(ClientError::Token);
        }
        if status.is_success() == appended.failure.is_some() {
            return Err(self.foreign(format!("it answered {status}")));
        }
        // The node may have refused an earlier block than the one that could not be read.
        let is_cut_short = status.is_success() || status == StatusCode::BAD_REQUEST;
        if let Some(message) = unreadable.lock().take().filter(|_| is_cut_short) {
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
        self.long_call::<IgnoredAny>(Method::POST, &format!("/skep/ledgers/{id}/follow?keep={keep}")).await.map(drop)
    }

    /// Returns once the node has checked every block, or an attempt to has failed.
    pub async fn wait_for_ledger(&self, id: LedgerId) -> Result<(), ClientError> {
        self.long_call::<IgnoredAny>(Method::POST, &format!("/skep/ledgers/{id}/wait")).await.map(drop)
    }

    /// Lets the owner append without hearing from the followers that are silent.
    pub async fn unlock_ledger(&self, id: LedgerId) -> Result<(), ClientError> {
        self.long_call::<IgnoredAny>(Method::POST, &format!("/skep/ledgers/{id}/unlock")).await.map(drop)
    }

    /// Starts to read a block.
    pub async fn block(&self, id: LedgerId, name: BlockName) -> Result<(BlockHead, Download), ClientError> {
        let request = self.request(Method::GET, &format!("/skep/ledgers/{id}/blocks/{name}"));
        let reply = self.ask_reported(request).await?;
        let head =
            reply.response.headers().get(api::SKEP_BLOCK).and_then(|head| serde_json::from_slice(head.as_bytes()).ok());
        Ok((head.ok_or_else(|| self.foreign("it did not describe the block"))?, self.receive(reply)?))
    }

    /// Reads and checks a whole chain, and every follower's fragments.
    pub async fn verify_ledger(
        &self,
        id: LedgerId,
        mut progress: impl FnMut(Verified),
    ) -> Result<Verified, ClientError> {
        let request = self.request(Method::POST, &format!("/skep/ledgers/{id}/verify"));
        let mut lines = Lines::new(self, self.ask(request).await?);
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
        let which = match blocks {
            Blocks::All => String::new(),
            Blocks::Below(height) => format!("&below={height}"),
            Blocks::OlderThan(age) => format!("&older_than={}s", age.as_secs()),
            _ => return Err(ClientError::Ledger(format!("this client cannot shrink {blocks:?}"))),
        };
        let path = format!("/skep/ledgers/{id}/shrink?keep={fragments}&force={force}{which}");
        Ok(self.long_call::<Shrunk>(Method::POST, &path).await?.freed_bytes)
    }

    /// Has the node check the evidence against one liar, and shun it if that holds.
    pub async fn check_evidence(&self, evidence: String) -> Result<Conviction, ClientError> {
        self.long_request(self.request(Method::POST, "/skep/ledgers/evidence").body(evidence)).await
    }
}

fn place_query(place: Option<BlockPlace>) -> String {
    place.map(|(height, previous)| format!("&height={height}&previous={previous}")).unwrap_or_default()
}

/// Some bytes of a block, as pieces that each follow their length.
fn pieces(bytes: Bytes) -> Bytes {
    let mut framed = Vec::with_capacity(bytes.len() + END_OF_BLOCK.len());
    for piece in bytes.chunks(MAX_PIECE_BYTES) {
        framed.extend((piece.len() as u32).to_be_bytes());
        framed.extend_from_slice(piece);
    }
    framed.into()
}
