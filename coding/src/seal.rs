//! The two keys of a session of datagrams. One seals pieces from end to end. The other vouches for datagrams on one
//! hop, because a combination of sealed pieces cannot be checked until it is decoded. A third seals a node's notes to
//! itself.

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit, XChaCha20Poly1305};
use hmac::{Hmac, Mac};
use sha2::Sha256;

pub const TAG_BYTES: usize = 16;
/// Bounds the buffer on the stack in which a piece is opened.
const LONGEST_PIECE: usize = 1280;

/// A key that follows from `secret` and the joined parts.
pub(crate) fn derive(secret: &[u8], parts: &[&[u8]]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    parts.iter().fold(mac, |mac, part| mac.chain_update(part)).finalize().into_bytes().into()
}

/// What a piece belongs to. It is the piece's nonce and its associated data, so neither is sent.
#[derive(Clone, Copy)]
pub struct Origin {
    /// The sender's own count of its transfers, which makes the nonce new whatever the receiver asks for.
    pub serial: u32,
    pub block: u32,
    pub piece: u8,
    pub transfer_bytes: u32,
}

impl Origin {
    fn nonce(self) -> [u8; 24] {
        let mut nonce = [0; 24];
        let words = [self.serial, self.block, self.piece.into(), self.transfer_bytes].map(u32::to_be_bytes);
        nonce[..16].copy_from_slice(words.as_flattened());
        nonce
    }
}

/// Seals pieces from end to end.
#[derive(Clone)]
pub struct ContentKey(XChaCha20Poly1305);

impl ContentKey {
    pub fn new(secret: &[u8]) -> ContentKey {
        ContentKey(XChaCha20Poly1305::new(&derive(secret, &[b"skep-datagram-content"]).into()))
    }

    /// Seals all but the last 16 bytes, and puts the tag there.
    pub fn seal(&self, origin: Origin, piece: &mut [u8]) {
        let (text, tag) = piece.split_at_mut(piece.len() - TAG_BYTES);
        let nonce = origin.nonce();
        let made = self.0.encrypt_inout_detached(&nonce.into(), &nonce, text.into());
        tag.copy_from_slice(&made.expect("a piece is short"));
    }

    /// Writes as much of the piece as fits `out`, unless it is not genuine.
    pub fn open(&self, origin: Origin, sealed: &[u8], out: &mut [u8]) -> Option<()> {
        let (text, tag) = sealed.split_last_chunk::<TAG_BYTES>()?;
        let mut buffer = [0; LONGEST_PIECE];
        let nonce = origin.nonce();
        let buffer = buffer.get_mut(..text.len())?;
        buffer.copy_from_slice(text);
        self.0.decrypt_inout_detached(&nonce.into(), &nonce, (&mut *buffer).into(), tag.into()).ok()?;
        out.copy_from_slice(buffer.get(..out.len())?);
        Some(())
    }
}

/// Poly1305 under a key that ChaCha20 makes for each datagram.
#[derive(Clone)]
pub struct HopKey(ChaCha20Poly1305);

impl HopKey {
    pub fn new(secret: &[u8]) -> HopKey {
        HopKey(ChaCha20Poly1305::new(&derive(secret, &[b"skep-datagram-hop"]).into()))
    }

    pub fn tag(&self, nonce: [u8; 12], bytes: &[u8]) -> [u8; TAG_BYTES] {
        self.0.encrypt_inout_detached(&nonce.into(), bytes, (&mut [][..]).into()).expect("a datagram is short").into()
    }

    pub fn vouches(&self, nonce: [u8; 12], bytes: &[u8], tag: &[u8; TAG_BYTES]) -> bool {
        self.0.decrypt_inout_detached(&nonce.into(), bytes, (&mut [][..]).into(), tag.into()).is_ok()
    }
}

/// Seals equal texts to equal bytes: the nonce is a MAC of the text.
pub struct NoteKey {
    cipher: XChaCha20Poly1305,
    nonce_secret: [u8; 32],
}

impl NoteKey {
    pub fn new(secret: &[u8]) -> NoteKey {
        let cipher = XChaCha20Poly1305::new(&derive(secret, &[b"skep-note"]).into());
        NoteKey { cipher, nonce_secret: derive(secret, &[b"skep-note-nonce"]) }
    }

    /// The nonce, the tag and the sealed text. It opens only with the same `label`.
    pub fn seal(&self, label: &[u8; 32], text: &[u8]) -> Vec<u8> {
        let nonce: [u8; 24] = derive(&self.nonce_secret, &[label, text]).as_chunks().0[0];
        let mut text = text.to_vec();
        let tag = self.cipher.encrypt_inout_detached(&nonce.into(), label, (&mut text[..]).into());
        [&nonce[..], &tag.expect("a note is short"), &text].concat()
    }

    pub fn open(&self, label: &[u8; 32], sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk::<24>()?;
        let (tag, text) = rest.split_first_chunk::<TAG_BYTES>()?;
        let mut text = text.to_vec();
        self.cipher.decrypt_inout_detached(nonce.into(), label, (&mut text[..]).into(), tag.into()).ok()?;
        Some(text)
    }
}
