//! The two keys of a session of datagrams. One seals pieces from end to end. The other vouches for datagrams on one
//! hop, because a combination of sealed pieces cannot be checked until it is decoded.

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit, XChaCha20Poly1305};
use hmac::{Hmac, Mac};
use sha2::Sha256;

pub const TAG_BYTES: usize = 16;
const LONGEST_PIECE: usize = 1280;

fn derive(secret: &[u8], purpose: &[u8]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    mac.chain_update(purpose).finalize().into_bytes().into()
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

#[derive(Clone)]
pub struct ContentKey(XChaCha20Poly1305);

impl ContentKey {
    pub fn new(secret: &[u8]) -> ContentKey {
        ContentKey(XChaCha20Poly1305::new(&derive(secret, b"skep-datagram-content").into()))
    }

    /// Seals all but the last 16 bytes, and puts the tag there.
    pub fn seal(&self, origin: Origin, piece: &mut [u8]) {
        let (text, tag) = piece.split_at_mut(piece.len() - TAG_BYTES);
        let nonce = origin.nonce();
        tag.copy_from_slice(
            &self.0.encrypt_inout_detached(&nonce.into(), &nonce, text.into()).expect("a piece is short"),
        );
    }

    /// Writes as much of the piece as fits `out`, unless it is not genuine.
    pub fn open(&self, origin: Origin, sealed: &[u8], out: &mut [u8]) -> Option<()> {
        let (text, tag) = sealed.split_last_chunk::<TAG_BYTES>()?;
        let (mut buffer, nonce) = ([0; LONGEST_PIECE], origin.nonce());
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
        HopKey(ChaCha20Poly1305::new(&derive(secret, b"skep-datagram-hop").into()))
    }

    pub fn tag(&self, nonce: [u8; 12], bytes: &[u8]) -> [u8; TAG_BYTES] {
        self.0.encrypt_inout_detached(&nonce.into(), bytes, (&mut [][..]).into()).expect("a datagram is short").into()
    }

    pub fn vouches(&self, nonce: [u8; 12], bytes: &[u8], tag: &[u8; TAG_BYTES]) -> bool {
        self.0.decrypt_inout_detached(&nonce.into(), bytes, (&mut [][..]).into(), tag.into()).is_ok()
    }
}
