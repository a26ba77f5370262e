//! The parts that need networks of their own: lost chunks, a larger file and a distant peer.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use skep_coding::{Address, Level};
use skep_node::Ticket;
use skep_protocol::Strategy;

use super::network::{self, Networks};
use super::relay::Relay;
use super::sample::Sample;
use super::{BenchError, Figures, Plan, Unit};
use crate::process::{Member, Newcomer, Options};

/// Of 17 evenly spread nodes, the last owns 1/32 of the address space and the second 1/16: together nearly a tenth.
const LOSS_NODES: usize = 17;
const VICTIMS: [usize; 2] = [1, 16];
const LOSS_READER: usize = 2;
const LOSS_LEVEL: Level = Level::Insane;
const CHUNK_BYTES: u64 = 4096;
const SCALE: u64 = 10;
const ROUND_TRIP: Duration = Duration::from_millis(50);
/// Too little for one chunk.
const READER_CAPACITY_BYTES: u64 = 1;

pub async fn loss(networks: &mut Networks<'_>, plan: &Plan, figures: &mut Figures) -> Result<(), BenchError> {
    let nodes = networks.start(&Options::single_copy(LOSS_NODES)).await?;
    let sample = Sample::generate(plan.size).await?;
    let reader = &nodes.clients[LOSS_READER];
    let (reference, _) = sample.upload(nodes.uploader(), LOSS_LEVEL, &plan.batch).await?;
    nodes.meter.quiet().await?;
    // Not timed, or only the intact side would pay for the reader's first download.
    sample.download_reported(reader, reference).await?;
    let mut intact = Vec::new();
    for _ in 0..plan.runs {
        let (timing, _) = sample.download_reported(reader, reference).await?;
        intact.push(timing.last_byte);
    }
    figures.extend("loss: intact", Unit::MegabytesPerSecond, intact.iter().map(|time| sample.megabytes() / time));

    networks.testnet().kill(&VICTIMS).await?;
    for intact in intact {
        let (timing, report) = sample.download_reported(reader, reference).await?;
        figures.add("loss: damaged", Unit::MegabytesPerSecond, sample.megabytes() / timing.last_byte);
        figures.add("loss: damaged to intact", Unit::Ratio, intact / timing.last_byte);
        let rebuilt = 100.0 * report.chunks_rebuilt as f64 / data_chunks(plan.size).max(1) as f64;
        figures.add("loss: data chunks rebuilt", Unit::Percent, rebuilt);
    }
    figures.add("loss: address space killed", Unit::Percent, dead_percent(&networks.testnet().status()?));
    Ok(())
}

/// The chunks below a file's root that are not parity.
fn data_chunks(size: u64) -> u64 {
    let above = |&count: &u64| Some(count.div_ceil(LOSS_LEVEL.max_data(false) as u64));
    std::iter::successors(Some(size.div_ceil(CHUNK_BYTES)), above).take_while(|&count| count > 1).sum()
}

/// How much of the address space is nearest to a dead node. The first byte tells so few nodes apart.
fn dead_percent(members: &[Member]) -> f64 {
    let owner = |byte| members.iter().min_by_key(|member| member.overlay.distance(&Address::from([byte; 32])));
    (0..=u8::MAX).filter_map(owner).filter(|member| !member.running).count() as f64 * 100.0 / 256.0
}

pub async fn scale(networks: &mut Networks<'_>, plan: &Plan, figures: &mut Figures) -> Result<(), BenchError> {
    for _ in 0..plan.runs {
        let mut upload_secs = Vec::new();
        let mut download_secs = Vec::new();
        for factor in [1, SCALE] {
            // A fresh network each time, because a process keeps memory that it once needed.
            let nodes = networks.start(&network::standard()).await?;
            let sample = Sample::generate(plan.size.saturating_mul(factor)).await?;
            nodes.meter.quiet().await?;
            let (reference, up) = sample.upload(nodes.uploader(), plan.level, &plan.batch).await?;
            nodes.meter.quiet().await?;
            let down = sample.download(&nodes.clients[1], reference, Strategy::default()).await?.last_byte;
            upload_secs.push(up);
            download_secs.push(down);

            let name = |what| format!("scale {factor}x: {what}");
            let peaks = nodes.meter.peak_megabytes()?;
            figures.add(&name("upload"), Unit::MegabytesPerSecond, sample.megabytes() / up);
            figures.add(&name("download"), Unit::MegabytesPerSecond, sample.megabytes() / down);
            if let [uploader, reader, others @ ..] = &peaks[..] {
                figures.add(&name("peak memory of the uploader"), Unit::Megabytes, *uploader);
                figures.add(&name("peak memory of the reader"), Unit::Megabytes, *reader);
                let highest = others.iter().copied().reduce(f64::max);
                figures.extend(&name("peak memory of any other"), Unit::Megabytes, highest);
            }
        }

        figures.add("scale: ratio of upload times", Unit::Ratio, upload_secs[1] / upload_secs[0]);
        figures.add("scale: ratio of download times", Unit::Ratio, download_secs[1] / download_secs[0]);
    }
    Ok(())
}

pub async fn distant(networks: &mut Networks<'_>, plan: &Plan, figures: &mut Figures) -> Result<(), BenchError> {
    let nodes = networks.start(&Options::single_copy(1)).await?;
    let founder = nodes.uploader();
    let sample = Sample::generate(plan.size).await?;
    let (reference, _) = sample.upload(founder, plan.level, &plan.batch).await?;

    let failed = |error: &dyn std::error::Error| BenchError::Relay(error.to_string());
    let port = founder.status().await?.listen.iter().find_map(|address| tcp_port(address));
    let port = port.ok_or_else(|| BenchError::Relay("the founder does not listen on TCP".into()))?;
    let relay = Relay::start(SocketAddr::from((Ipv4Addr::LOCALHOST, port)), ROUND_TRIP / 2).await;
    let relay = relay.map_err(|error| failed(&error))?;
    let address = format!("/ip4/127.0.0.1/tcp/{}", relay.port()).parse().map_err(|error| failed(&error))?;
    let ticket: Ticket = founder.invite().await?.ticket.parse().map_err(|error| failed(&error))?;
    let testnet = networks.testnet();
    let newcomer = Newcomer { capacity_bytes: Some(READER_CAPACITY_BYTES), ..Newcomer::default() };
    let reader = testnet.client(testnet.add_through(&newcomer, Some(&ticket.through(&address))).await?)?;

    for _ in 0..plan.runs {
        let before = relay.returned_bytes();
        let timing = sample.download(&reader, reference, Strategy::default()).await?;
        let crossed = relay.returned_bytes() - before;
        if crossed < plan.size {
            return Err(BenchError::Bypassed { crossed, size: plan.size });
        }
        figures.add("distant: download", Unit::MegabytesPerSecond, sample.megabytes() / timing.last_byte);
        figures.add("distant: first byte", Unit::Milliseconds, timing.first_byte * 1e3);
        figures.add("distant: through the relay", Unit::Megabytes, crossed as f64 / 1e6);
    }
    Ok(())
}

fn tcp_port(multiaddr: &str) -> Option<u16> {
    multiaddr.split_once("/tcp/")?.1.split('/').next()?.parse().ok()
}
