//! The course of a round: writes, faults in their midst, healing and convergence.

use std::cell::RefCell;
use std::convert::Infallible;
use std::time::Duration;

use futures::future::{join_all, join3, join4};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_coding::Overlay;
use tokio::time::sleep;

use super::drive::Drive;
use super::injector::Injector;
use super::ledger::{Ledger, OWNER};
use super::round::Round;
use super::uploads::Uploads;
use super::waiting::{ask, client, converge};
use super::{Acknowledged, Kind, Plan, Report};
use crate::checked::{Checked, ensure};
use crate::process::{Testnet, TestnetError};

pub(super) struct Run<'a> {
    testnet: &'a Testnet,
    plan: &'a Plan,
    rng: ChaCha8Rng,
    /// By node.
    overlays: Vec<Overlay>,
    uploads: Uploads<'a>,
    ledger: Ledger<'a>,
    drive: Drive<'a>,
    counts: RefCell<Acknowledged>,
    /// Why the last write failed, which during faults is no failure of the run.
    last_refusal: RefCell<String>,
}

/// What is wrong, each thing by itself.
struct Failures(Vec<String>);

impl From<TestnetError> for Failures {
    fn from(error: TestnetError) -> Failures {
        Failures(vec![error.to_string()])
    }
}

fn fail_on(problems: Vec<String>) -> Result<(), Failures> {
    if problems.is_empty() { Ok(()) } else { Err(Failures(problems)) }
}

impl<'a> Run<'a> {
    pub async fn start(testnet: &'a Testnet, plan: &'a Plan) -> Checked<Run<'a>> {
        let members = testnet.status().map_err(|error| error.to_string())?;
        let run = Run {
            testnet,
            plan,
            rng: ChaCha8Rng::seed_from_u64(plan.seed),
            overlays: members.iter().map(|member| member.overlay).collect(),
            uploads: Uploads::new(testnet),
            ledger: Ledger::create(testnet, members.len()).await?,
            drive: Drive::pair(testnet).await?,
            counts: RefCell::default(),
            last_refusal: RefCell::default(),
        };
        let faultless = Round::faultless(members.len());
        run.converge(&faultless).await.map_err(|Failures(problems)| problems.join("; "))?;
        Ok(run)
    }

    pub async fn play_round(&mut self, report: &mut Report) {
        report.rounds += 1;
        report.last_round.clear();
        let round = Round::draw(report.rounds, self.overlays.len(), &self.plan.kinds, &mut self.rng);
        let seed = self.rng.random();
        if let Err(Failures(failures)) = self.play(&round, seed, report).await {
            report.failures = failures;
        }
        report.acknowledged = *self.counts.borrow();
    }

    /// What is amiss with the things that are too many to check after each round.
    pub async fn finish(&self) -> Vec<String> {
        converge(self.plan.patience, async || self.ledger.final_problems(self.overlays.len()).await).await
    }

    async fn play(&self, round: &Round, seed: u64, report: &mut Report) -> Result<(), Failures> {
        let mut injector = Injector::new(self.testnet, round.nodes, self.ledger.id);
        tokio::select! {
            injected = self.inject_faults(round, &mut injector, report) => injected?,
            never = self.write(round, seed) => match never {},
        }
        if let Some(reader) =
            (0..round.nodes).find(|node| !round.harms(*node)).filter(|_| !round.time_after_faults.is_zero())
        {
            fail_on(converge(self.plan.patience, async || self.uploads.unreadable(reader).await).await)?;
        }
        injector.end_faults().await?;
        self.converge(round).await?;
        // Sectors that nobody has read would add to the next round's losses, beyond the promise.
        Ok(self.testnet.heal().await?)
    }

    async fn inject_faults(
        &self,
        round: &Round,
        injector: &mut Injector<'_>,
        report: &mut Report,
    ) -> Result<(), Failures> {
        self.wait_for_writes(round).await?;
        if self.plan.kinds.contains(&Kind::RollBack) {
            injector.copy_disks(round.number).await?;
        }
        for fault in &round.faults {
            sleep(fault.gap).await;
            if let Some(description) = injector.inject(fault).await? {
                report.last_round.push(description);
                *report.faults.entry(fault.kind).or_default() += 1;
            }
            // Half the time a stopped node stays away, perhaps beyond its grace.
            if !round.time_after_faults.is_zero() && (fault.kind == Kind::Blackout || fault.seed.is_multiple_of(2)) {
                injector.restart_stopped().await?;
            }
        }
        sleep(round.time_after_faults).await;
        Ok(())
    }

    /// A network that took no writes would lose none, and pass.
    async fn wait_for_writes(&self, round: &Round) -> Result<(), Failures> {
        let before = *self.counts.borrow();
        let look = async || {
            let now = *self.counts.borrow();
            let is_idle = [
                (now.uploads == before.uploads, "upload"),
                (now.blocks == before.blocks && !round.destroys(OWNER), "block"),
                (now.drive_files == before.drive_files, "drive file"),
            ];
            let name =
                |what| format!("with no fault, no {what} is taken; last refused: {}", self.last_refusal.borrow());
            is_idle.into_iter().filter(|(is_idle, _)| *is_idle).map(|(_, what)| name(what)).collect()
        };
        fail_on(converge(self.plan.patience, look).await)
    }

    /// There are two uploaders, so that one that waits for a hung node leaves another.
    async fn write(&self, round: &Round, seed: u64) -> Infallible {
        let counts = &self.counts;
        let pause = round.writers_pause;
        let upload = async |rng: &mut ChaCha8Rng| self.uploads.write(round, rng, counts).await;
        let writers = join4(
            self.repeat(seed, pause, upload),
            self.repeat(seed ^ 1, pause, upload),
            self.repeat(seed ^ 2, pause, async |rng| self.ledger.write(round, rng, counts).await),
            self.repeat(seed ^ 3, pause, async |rng| self.drive.write(round, rng, counts).await),
        );
        let (never, ..) = writers.await;
        never
    }

    async fn repeat(&self, seed: u64, pause: Duration, write: impl AsyncFn(&mut ChaCha8Rng) -> Checked) -> Infallible {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        loop {
            if let Err(cause) = write(&mut rng).await {
                self.last_refusal.replace(cause);
            }
            sleep(pause).await;
        }
    }

    /// The data is looked at even if the nodes do not agree, so that a loss is named.
    async fn converge(&self, round: &Round) -> Result<(), Failures> {
        let patience = self.plan.patience;
        let mut problems = converge(patience, async || self.node_problems().await).await;
        let patience = if problems.is_empty() { patience } else { Duration::ZERO };
        let (uploads, ledger, drive) = join3(
            converge(patience, async || self.uploads.problems(round).await),
            converge(patience, async || self.ledger.problems(round).await),
            converge(patience, async || self.drive.problems(round).await),
        )
        .await;
        problems.extend([uploads, ledger, drive].concat());
        fail_on(problems)
    }

    async fn node_problems(&self) -> Vec<String> {
        let look = async |node: usize| Some(format!("node {node}: {}", self.check_node(node).await.err()?));
        join_all((0..self.overlays.len()).map(look)).await.into_iter().flatten().collect()
    }

    async fn check_node(&self, node: usize) -> Checked {
        let status = ask(client(self.testnet, node)?.status()).await?.peer;
        ensure(status.overlay == self.overlays[node], || "it has another identity".into())?;
        let links = status.connected_peers;
        ensure(links + 1 >= self.overlays.len(), || format!("it has links to only {links} peers"))?;
        ensure(status.in_sync, || "it is not in sync".into())
    }
}
