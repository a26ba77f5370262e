//! One seed, from the first node's start to the last check.

use std::rc::Rc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep, timeout};

use super::budget::LossBudget;
use super::drive::{SharedDrive, draw_content};
use super::faults::ActiveFaults;
use super::history::History;
use super::ledger::{Ledger, OWNER, draw_block};
use super::machines::{DEVICES, Machines};
use super::upload::Upload;
use super::uploads::Uploads;
use super::{Outcome, Subject, Violation, panics};
use crate::checked::Checked;

const ROUNDS: usize = 2;
const FAULTS_IN_ROUND: usize = 8;
/// For an operation to end, or the network to converge, once nothing is wrong. It covers a scrub and a lease's life.
const DEADLINE: Duration = Duration::from_secs(30 * 60);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    WithinPromise,
    LoseEverything,
}

pub(super) struct Run {
    pub rng: ChaCha8Rng,
    pub history: History,
    pub machines: Machines,
    pub budget: Rc<LossBudget>,
    pub active: ActiveFaults,
    pub ledger: Rc<Ledger>,
    uploads: Rc<Uploads>,
    drive: Rc<SharedDrive>,
}

pub(super) fn run(seed: u64, ending: Ending) -> Outcome {
    let mut history = None;
    let panic = panics::first_in(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        LocalSet::new().block_on(&runtime.expect("a runtime without I/O needs nothing of the system"), async {
            let history = history.insert(History::new(seed));
            let whole = async { Run::begin(seed, history.clone()).await?.run_rounds(ending).await };
            let checked = timeout(20 * DEADLINE, Box::pin(whole)).await;
            history.record_check(Subject::Node, checked.unwrap_or_else(|_| Err("a call never returns".into())));
        });
    });
    let mut outcome = history.map_or_else(|| Outcome { seed, ..Outcome::default() }, |history| history.finish());
    outcome.violations.extend(panic.map(|message| Violation { subject: Subject::Node, message }));
    outcome
}

/// Returns once `check` passes, or with what it last found.
async fn eventually(check: impl AsyncFn() -> Checked) -> Checked {
    let deadline = Instant::now() + DEADLINE;
    let mut pause = Duration::from_secs(1);
    loop {
        sleep(pause).await;
        match check().await {
            Err(_) if Instant::now() < deadline => pause = LONGEST_PAUSE.min(2 * pause),
            checked => return checked,
        }
    }
}

fn are_linked(machines: &Machines) -> Checked {
    let others = machines.nodes().len() - 1;
    let apart = machines.nodes().find(|node| machines.cluster.peer(*node).status().connected_peers < others);
    apart.map_or(Ok(()), |node| Err(format!("node {node} is not linked to all the others")))
}

impl Run {
    async fn begin(seed: u64, history: History) -> Checked<Run> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let machines = Machines::create(seed, &mut rng).await?;
        let nodes = machines.nodes().len();
        history.note(format!("{nodes} nodes, {} copies, a grace period of {:?}", machines.copies(), machines.grace()));
        let ledger = Ledger::create(&machines, history.clone()).await;
        let budget = Rc::new(LossBudget::new(machines.copies()));
        Ok(Run {
            ledger: Rc::new(ledger.map_err(|error| format!("the ledger cannot be made: {error}"))?),
            uploads: Rc::new(Uploads::new(&machines, history.clone(), budget.clone())),
            drive: Rc::new(SharedDrive::new(history.clone(), budget.clone())),
            active: ActiveFaults::default(),
            rng,
            history,
            machines,
            budget,
        })
    }

    async fn run_rounds(mut self, ending: Ending) -> Checked {
        // A copy from before a pairing would make a device a stranger, which no roll-back is promised to survive.
        eventually(async || self.drive.converged(&self.machines).await).await?;
        for node in self.machines.nodes() {
            self.active.snapshots.insert(node, self.machines.cluster.disk(node).snapshot());
        }
        self.store_first_data().await;
        if ending == Ending::LoseEverything {
            self.lose_everything().await;
        }
        self.heal().await;
        for _ in 0..ROUNDS {
            if !self.history.has_failed() {
                self.inject_round().await;
                self.heal().await;
            }
        }
        if !self.history.has_failed() {
            self.end().await;
        }
        Ok(())
    }

    /// So that the first fault has something of each kind to harm.
    async fn store_first_data(&mut self) {
        let cluster = &self.machines.cluster;
        let node = self.rng.random_range(self.machines.nodes());
        self.uploads.clone().put(cluster.peer(node).clone(), node, Upload::draw(&mut self.rng)).await;
        self.ledger.append(cluster.ledgers(OWNER).clone(), draw_block(&mut self.rng)).await;
        let device = self.rng.random_range(DEVICES);
        let content = Some(draw_content(&mut self.rng));
        self.drive.change(self.machines.drive(device).clone(), self.drive.add_file(device), content).await;
    }

    async fn lose_everything(&mut self) {
        for node in self.machines.nodes() {
            self.history.fault("roll-back", format!("of node {node}, beyond the promise"));
            self.machines.kill(node).await;
            self.machines.cluster.roll_back(node, &self.active.snapshots[&node]).await;
        }
    }

    async fn inject_round(&mut self) {
        for _ in 0..FAULTS_IN_ROUND {
            for _ in 0..2 {
                let node = self.rng.random_range(self.machines.nodes());
                self.operate_on(node);
            }
            // Most operations take a few round trips and syncs, so this is in the midst of them.
            sleep(Duration::from_millis(self.rng.random_range(0..120))).await;
            self.inject().await;
            // From milliseconds to minutes, with each order of magnitude as likely as any other.
            let longest_millis = 1 << self.rng.random_range(4..19);
            sleep(Duration::from_millis(self.rng.random_range(longest_millis / 2..longest_millis))).await;
            self.check_statuses();
            self.between_faults().await;
        }
    }

    /// Begins some operation on the node, if it runs.
    pub fn operate_on(&mut self, node: usize) {
        if !self.machines.cluster.is_running(node) {
            return;
        }
        // A device mostly writes to the drive, and the owner mostly appends.
        match self.rng.random_range(0..8) {
            0..4 if DEVICES.contains(&node) => self.drive.launch(&mut self.machines, node, &mut self.rng),
            0..6 if node == OWNER => self.ledger.launch(&mut self.machines, node, &mut self.rng),
            4 => self.ledger.launch(&mut self.machines, node, &mut self.rng),
            _ => self.uploads.launch(&mut self.machines, node, &mut self.rng),
        }
    }

    async fn heal(&mut self) {
        self.mend_all().await;
        for node in self.machines.nodes() {
            if timeout(DEADLINE, self.machines.finish_operations(node)).await.is_err() {
                self.history.violate(Subject::Node, format!("an operation on node {node} never ends"));
            }
        }
        if self.history.has_failed() {
            return;
        }
        self.uploads.allow_for_losses();
        let reader = self.rng.random_range(self.machines.nodes());
        let device = self.rng.random_range(DEVICES);
        let machines = &self.machines;
        let uploads = async {
            if machines.scrub_period().is_none() {
                self.uploads.scrub();
            }
            eventually(async || self.uploads.converged(machines).await).await?;
            eventually(async || self.uploads.are_healthy(machines.cluster.peer(reader)).await).await?;
            self.uploads.read_back(machines.cluster.peer(reader)).await
        };
        let ledger = async {
            // Equal heads do not show that a long partition has healed.
            eventually(async || are_linked(machines)).await?;
            eventually(async || self.ledger.converged(machines).await).await?;
            self.ledger.read_back(machines.cluster.ledgers(reader)).await
        };
        let drive = async {
            eventually(async || self.drive.converged(machines).await).await?;
            self.drive.read_back(machines.drive(device)).await
        };
        let (uploads, ledger, drive) = futures::join!(uploads, ledger, drive);
        self.history.record_check(Subject::Uploads, uploads);
        self.history.record_check(Subject::Ledger, ledger);
        self.history.record_check(Subject::Drive, drive);
        self.history.note("the healing is over");
        self.budget.healed();
        self.ledger.healed();
    }

    /// Tries what the last statuses claimed: that nothing is kept unlisted, and that the drive and the ledger can each
    /// lose a node.
    async fn end(&mut self) {
        self.history.note("every upload is removed");
        self.history
            .record_check(Subject::Uploads, eventually(async || self.uploads.remove_all(&self.machines).await).await);
        let mut lost = self.rng.random_range(DEVICES);
        if let Some(damaged) = self.budget.drive.first_hidden() {
            match self.machines.scrub_period() {
                Some(period) => sleep(period).await,
                None => lost = damaged,
            }
        }
        self.history.note(format!("device {lost} and the ledger's owner are lost"));
        self.machines.kill(lost).await;
        let reader = (lost + 1) % DEVICES.len();
        self.history.record_check(Subject::Drive, self.drive.read_back(self.machines.drive(reader)).await);
        self.start(lost).await;
        self.machines.kill(OWNER).await;
        self.history.record_check(Subject::Ledger, self.ledger.read_back(self.machines.cluster.ledgers(reader)).await);
    }
}
