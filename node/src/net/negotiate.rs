//! Opens a connection's one stream, and agrees on the protocol by multistream-select, which libp2p offers only
//! through a `Swarm`.

use std::future::poll_fn;
use std::io;

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::muxing::{StreamMuxerBox, StreamMuxerExt, SubstreamBox};
use skep_coding::PublicKey;
use skep_proto::limits::PROTOCOL_ID;
use skep_protocol::world::DialError;

use super::stack::{self, Secured};

const HEADER: &str = "/multistream/1.0.0";
const REFUSAL: &str = "na";
/// Leaves room for a later release to offer its own versions before this one.
const MOST_OFFERS: usize = 8;

/// A connection that is ready for frames.
pub(super) struct Session {
    pub key: PublicKey,
    pub muxer: StreamMuxerBox,
    pub stream: SubstreamBox,
}

/// The dialler's side.
pub(super) async fn offer((peer, mut muxer): Secured, protocol: &str) -> Result<Session, DialError> {
    let unreachable = |error: io::Error| DialError::Unreachable(stack::cause(&error));
    let key = stack::key_of(&peer).ok_or(DialError::OtherVersion)?;
    let mut stream = poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await.map_err(unreachable)?;
    let exchange = async {
        write_lines(&mut stream, &[HEADER, protocol]).await?;
        Ok(read_line(&mut stream).await? == HEADER && read_line(&mut stream).await? == protocol)
    };
    let agreed = driving(&mut muxer, exchange).await.map_err(unreachable)?;
    if agreed { Ok(Session { key, muxer, stream }) } else { Err(DialError::OtherVersion) }
}

/// The listener's side.
pub(super) async fn answer((peer, mut muxer): Secured) -> io::Result<Session> {
    let key = stack::key_of(&peer).ok_or_else(|| io::Error::other("its key is not secp256k1"))?;
    let mut stream = poll_fn(|cx| muxer.poll_inbound_unpin(cx)).await?;
    let exchange = async {
        if read_line(&mut stream).await? == HEADER {
            write_lines(&mut stream, &[HEADER]).await?;
            for _ in 0..MOST_OFFERS {
                if read_line(&mut stream).await? == PROTOCOL_ID {
                    return write_lines(&mut stream, &[PROTOCOL_ID]).await;
                }
                write_lines(&mut stream, &[REFUSAL]).await?;
            }
        }
        Err(io::Error::other("it speaks another protocol"))
    };
    driving(&mut muxer, exchange).await?;
    Ok(Session { key, muxer, stream })
}

/// Moves the connection's bytes, and returns only if the peer opens another stream.
///
/// A connection's failure is left for its stream to report, after the bytes that came before it.
pub(super) async fn drive(muxer: &mut StreamMuxerBox) {
    if poll_fn(|cx| muxer.poll_inbound_unpin(cx)).await.is_err() {
        std::future::pending().await
    }
}

/// Runs `work` on a stream of `muxer`.
pub(super) async fn driving<T>(muxer: &mut StreamMuxerBox, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::select! {
        biased;
        result = work => result,
        () = drive(muxer) => Err(io::Error::other("it opened a second stream")),
    }
}

async fn write_lines(stream: &mut SubstreamBox, lines: &[&str]) -> io::Result<()> {
    let mut bytes = Vec::new();
    for line in lines {
        prost::encoding::encode_varint(line.len() as u64 + 1, &mut bytes);
        bytes.extend_from_slice(line.as_bytes());
        bytes.push(b'\n');
    }
    stream.write_all(&bytes).await?;
    stream.flush().await
}

async fn read_line(stream: &mut SubstreamBox) -> io::Result<String> {
    let malformed = || io::Error::other("it does not speak multistream-select");
    let mut length = [0];
    stream.read_exact(&mut length).await?;
    // No id of ours needs a second byte of length.
    if length[0] >= 0x80 {
        return Err(malformed());
    }
    let mut line = vec![0; length[0].into()];
    stream.read_exact(&mut line).await?;
    line.pop_if(|last| *last == b'\n').and_then(|_| String::from_utf8(line).ok()).ok_or_else(malformed)
}
