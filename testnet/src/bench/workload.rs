//! The parts that run on any Bee-compatible nodes.

use std::time::Instant;

use skep_protocol::Strategy;

use super::meter::Meter;
use super::network::Nodes;
use super::sample::Sample;
use super::{BenchError, Figures, Plan, Unit};
use crate::statistics::percentiles;

const SMALL_BYTES: u64 = 1000;

pub async fn idle(meter: &Meter, plan: &Plan, figures: &mut Figures) -> Result<(), BenchError> {
    meter.quiet().await?;
    let start = Instant::now();
    let Some(before) = meter.cpu_seconds()? else { return Ok(()) };
    tokio::time::sleep(plan.idle).await;
    let used = meter.cpu_since(Some(before))?;
    let resident = meter.resident_megabytes()?;
    // One node uses too few clock ticks to count, so this is the mean of them all.
    let share = used.map(|used| 100.0 * used / start.elapsed().as_secs_f64() / resident.len() as f64);
    figures.extend("idle: memory of a node", Unit::Megabytes, resident);
    figures.extend("idle: anonymous memory of a node", Unit::Megabytes, meter.anonymous_megabytes()?);
    figures.extend("idle: share of a core for a node", Unit::Percent, share);
    Ok(())
}

pub async fn transfer(nodes: &Nodes, plan: &Plan, figures: &mut Figures) -> Result<(), BenchError> {
    let meter = &nodes.meter;
    if (2..=Strategy::ALL.len()).contains(&nodes.clients.len()) {
        figures.note("With under 5 nodes some read a file twice, kept cold only by `Swarm-Cache: false`.");
    }
    meter.quiet().await?;
    for run in 0..plan.runs {
        let sample = Sample::generate(plan.size).await?;
        let before = meter.cpu_seconds()?;
        let (reference, seconds) = sample.upload(nodes.uploader(), plan.level, &plan.batch).await?;
        meter.quiet().await?;
        figures.add("upload", Unit::MegabytesPerSecond, sample.megabytes() / seconds);
        figures.extend("upload: CPU", Unit::Seconds, meter.cpu_since(before)?);

        for (turn, strategy) in (run * Strategy::ALL.len()..).zip(Strategy::ALL) {
            let name = format!("download {}", strategy.to_string().to_uppercase());
            let before = meter.cpu_seconds()?;
            let timing = match sample.download(nodes.reader(turn), reference, strategy).await {
                // Bee names this strategy but does not implement it.
                Err(BenchError::Client(error)) if strategy == Strategy::Prox && !plan.apis.is_empty() => {
                    figures.note(format!("A {name} failed: {error}"));
                    continue;
                }
                timing => timing?,
            };
            meter.quiet().await?;
            figures.add(&name, Unit::MegabytesPerSecond, sample.megabytes() / timing.last_byte);
            figures.add(&format!("{name}: first byte"), Unit::Milliseconds, timing.first_byte * 1e3);
            figures.extend(&format!("{name}: CPU"), Unit::Seconds, meter.cpu_since(before)?);
        }
    }
    Ok(())
}

pub async fn small(nodes: &Nodes, plan: &Plan, figures: &mut Figures) -> Result<(), BenchError> {
    nodes.meter.quiet().await?;
    let before = nodes.meter.cpu_seconds()?;
    let mut puts = Vec::new();
    let mut gets = Vec::new();
    for turn in 0..plan.small {
        let sample = Sample::generate(SMALL_BYTES).await?;
        let (reference, seconds) = sample.upload(nodes.uploader(), plan.level, &plan.batch).await?;
        puts.push(seconds * 1e3);
        gets.push(sample.download(nodes.reader(turn), reference, Strategy::default()).await?.last_byte * 1e3);
    }
    nodes.meter.quiet().await?;
    for (name, times) in [("1 kB put", puts), ("1 kB get", gets)] {
        figures.extend(name, Unit::Milliseconds, times.iter().copied());
        figures.extend(
            &format!("{name}: 99th percentile"),
            Unit::Milliseconds,
            percentiles(times.into_iter()).get(99).copied(),
        );
    }
    figures.extend("1 kB puts and gets: CPU", Unit::Seconds, nodes.meter.cpu_since(before)?);
    Ok(())
}
