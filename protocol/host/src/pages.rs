//! Reads a shelf of the notebook a page at a time.

use crate::host::Host;
use crate::world::{Shelf, StoreError};

const PAGE_NOTES: usize = 256;

pub struct Pages<'a> {
    host: &'a Host,
    shelf: Shelf,
    from: Vec<u8>,
}

impl<'a> Pages<'a> {
    /// From the key `from` on.
    pub fn new(host: &'a Host, shelf: Shelf, from: Vec<u8>) -> Pages<'a> {
        Pages { host, shelf, from }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<(Vec<u8>, Vec<u8>)>>, StoreError> {
        let page = self.host.notebook.scan(self.shelf, self.from.clone(), PAGE_NOTES).await?;
        let Some((last, _)) = page.last() else { return Ok(None) };
        self.from = [last, &[0][..]].concat();
        Ok(Some(page))
    }
}
