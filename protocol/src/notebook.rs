//! Reads a shelf of the notebook a page at a time.

use crate::context::Context;
use crate::world::{Shelf, StoreError};

const PAGE_NOTES: usize = 256;

pub(crate) struct Pages<'a> {
    cx: &'a Context,
    shelf: Shelf,
    from: Vec<u8>,
}

impl<'a> Pages<'a> {
    /// From the key `from` on.
    pub fn new(cx: &'a Context, shelf: Shelf, from: Vec<u8>) -> Pages<'a> {
        Pages { cx, shelf, from }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<(Vec<u8>, Vec<u8>)>>, StoreError> {
        let page = self.cx.world.notebook.scan(self.shelf, self.from.clone(), PAGE_NOTES).await?;
        let Some((last, _)) = page.last() else { return Ok(None) };
        self.from = [last, &[0][..]].concat();
        Ok(Some(page))
    }
}
